"""All tasks in one picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.metrics_table import TITLES, best_first
from mtl_mwgrad.scoring.figures import MANY_TASKS, skill_key


def draw_overview(report: Mapping[str, Any], path: Path) -> Path:
    """Each task's main figure, its labels and its weight, with the best task on top."""
    tasks = report["tasks"]
    weights = dict(zip(tasks, report["weights"], strict=True))
    names = best_first(tasks)
    is_named = len(names) <= MANY_TASKS
    figure = new_figure(10, 1.6 + 0.25 * min(len(names), MANY_TASKS))
    skill_axes, label_axes, weight_axes = figure.subplots(1, 3, sharey=True, width_ratios=[3, 1, 1])
    _draw_skills(skill_axes, [tasks[name] for name in names], marker="o" if is_named else ".")
    bar_height = 0.6 if is_named else 1
    _draw_bars(label_axes, [tasks[name]["labels"] for name in names], "labels", bar_height)
    _draw_bars(weight_axes, [weights[name] for name in names], "weight", bar_height)

    if is_named:
        skill_axes.set_yticks(range(len(names)), [literal(name[:32]) for name in names])
    else:
        skill_axes.set_ylabel("tasks, the best first")
    skill_axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    title = f"{len(names):,} tasks on {report['examples']:,} {report['split']} examples"
    if len(names) < len(tasks):
        title += f"; {len(tasks) - len(names):,} more are undefined"
    figure.suptitle(title)
    return save(figure, path)


def _draw_skills(axes: Axes, figures_per_task: Sequence[Mapping[str, Any]], marker: str) -> None:
    """A point for each task's main figure, in one colour for each kind of figure."""
    places_per_key: dict[str, list[int]] = {}
    for place, figures in enumerate(figures_per_task):
        places_per_key.setdefault(skill_key(figures) or "loss", []).append(place)
    for key, places in places_per_key.items():
        values = [figures_per_task[place][key] for place in places]
        axes.plot(values, places, marker, label=f"{TITLES.get(key, key)}, mean {sum(values) / len(values):.3f}")
    axes.grid(alpha=0.3)
    if places_per_key:
        axes.legend()


def _draw_bars(axes: Axes, values: Sequence[float], title: str, height: float) -> None:
    axes.barh(range(len(values)), values, height, color="0.6")
    axes.set_xlabel(title)
    axes.locator_params(axis="x", nbins=3)
