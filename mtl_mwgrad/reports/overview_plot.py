"""All tasks in one picture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.metrics_table import TITLES, best_first
from mtl_mwgrad.scoring.figures import MANY_TASKS, skill_key


def draw_overview(report: Mapping[str, Any], path: Path) -> Path:
    """Each task's main figure, its labels and its weight, with the best task on top."""
    tasks, weights = report["tasks"], dict(zip(report["tasks"], report["weights"], strict=True))
    names = best_first(tasks)
    is_named = len(names) <= MANY_TASKS
    figure = new_figure(10, 1.6 + 0.25 * min(len(names), MANY_TASKS))
    skills, labels, weighed = figure.subplots(1, 3, sharey=True, width_ratios=[3, 1, 1])
    keys = {name: skill_key(tasks[name]) or "loss" for name in names}
    for key in dict.fromkeys(keys.values()):
        places = [place for place, name in enumerate(names) if keys[name] == key]
        values = [tasks[names[place]][key] for place in places]
        skills.plot(
            values,
            places,
            "o" if is_named else ".",
            label=f"{TITLES.get(key, key)}, mean {sum(values) / len(values):.3f}",
        )
    for axes, values, title in (
        (labels, [tasks[n]["labels"] for n in names], "labels"),
        (weighed, [weights[n] for n in names], "weight"),
    ):
        axes.barh(range(len(names)), values, 0.6 if is_named else 1, color="0.6")
        axes.set_xlabel(title)
        axes.locator_params(axis="x", nbins=3)
    if is_named:
        skills.set_yticks(range(len(names)), [literal(name[:32]) for name in names])
    skills.set(ylabel="" if is_named else "tasks, the best first", ylim=(max(len(names), 1) - 0.5, -0.5))
    skills.grid(alpha=0.3)
    if names:
        skills.legend()
    left_out = f"; {len(tasks) - len(names):,} more are undefined" if len(names) < len(tasks) else ""
    figure.suptitle(f"{len(names):,} tasks on {report['examples']:,} {report['split']} examples{left_out}")
    return save(figure, path)
