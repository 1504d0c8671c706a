"""A comparison as a picture: a row of panels per data set, a panel per figure."""

from collections.abc import Sequence
from pathlib import Path

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.comparison import Row, Spread, by_dataset, figure_keys, title

CHANGE = "loss by sharing, Δ (%)"


def draw_comparison(rows: Sequence[Row], path: Path) -> Path:
    groups = by_dataset(rows)
    heights = [1.3 + 0.3 * len(methods) for methods in groups.values()]
    figure = new_figure(max(11, 2.3 * (len(figure_keys(rows)) + 1)), sum(heights))
    bands = figure.subfigures(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for band, (dataset, methods) in zip(bands, groups.items(), strict=True):
        tasks, keys = list(methods[0].tasks), figure_keys(methods)
        keys += [CHANGE] if any(row.sharing for row in methods) else []
        panels = band.subplots(1, len(keys), sharey=True, squeeze=False)[0]
        handles = {}
        for axes, key in zip(panels, keys, strict=True):
            factor = 100 if key == "accuracy" else 1
            for index, task in enumerate(tasks):
                for place, row in enumerate(methods):
                    if spread := _shown(row, task, key):
                        height = place + 0.4 * ((index + 0.5) / len(tasks) - 0.5)
                        error = spread.std and factor * spread.std
                        handles[literal(task)] = axes.errorbar(
                            factor * spread.mean, height, xerr=error, fmt="o", markersize=4, color=f"C{index}"
                        )
            if key == CHANGE:
                axes.axvline(0, color="0.4", linestyle="--")
            axes.set_xlabel(title(key))
            axes.locator_params(axis="x", nbins=5)
            axes.grid(alpha=0.3)
        panels[0].set_yticks(range(len(methods)), [literal(row.method) for row in methods])
        panels[0].set_ylim(len(methods) - 0.5, -0.5)
        panels[-1].legend(handles.values(), handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        band.suptitle(literal(dataset))
    return save(figure, path, dpi=90)


def _shown(row: Row, task: str, key: str) -> Spread | None:
    if key == CHANGE:
        return row.sharing.tasks[task].change if row.sharing and task in row.sharing.tasks else None
    return row.tasks.get(task, {}).get(key)
