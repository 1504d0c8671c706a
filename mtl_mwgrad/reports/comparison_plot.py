"""A comparison as a picture: a row of panels per data set, a panel per figure."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import SubFigure

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.comparison import Row, Spread, by_dataset, figure_keys, shown_factor, title

CHANGE = "loss by sharing, Δ (%)"


def draw_comparison(rows: Sequence[Row], path: Path) -> Path:
    groups = by_dataset(rows)
    heights = [1.3 + 0.3 * len(methods) for methods in groups.values()]
    figure = new_figure(max(11, 2.3 * (len(figure_keys(rows)) + 1)), sum(heights))
    bands = figure.subfigures(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for band, (dataset, methods) in zip(bands, groups.items(), strict=True):
        _draw_dataset(band, methods)
        band.suptitle(literal(dataset))
    return save(figure, path, dpi=90)


def _draw_dataset(band: SubFigure, methods: Sequence[Row]) -> None:
    keys = figure_keys(methods)
    if any(row.sharing for row in methods):
        keys.append(CHANGE)
    panels = band.subplots(1, len(keys), sharey=True, squeeze=False)[0]
    markers: dict[str, ErrorbarContainer] = {}
    for axes, key in zip(panels, keys, strict=True):
        markers |= _draw_panel(axes, methods, key)
    panels[0].set_yticks(range(len(methods)), [literal(row.method) for row in methods])
    panels[0].set_ylim(len(methods) - 0.5, -0.5)
    panels[-1].legend(markers.values(), markers, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_panel(axes: Axes, methods: Sequence[Row], key: str) -> dict[str, ErrorbarContainer]:
    """Draw the figure `key` for each method and task. Returns a marker of each task, for the legend."""
    tasks = list(methods[0].tasks)
    factor = shown_factor(key)
    markers = {}
    for index, task in enumerate(tasks):
        offset = 0.4 * ((index + 0.5) / len(tasks) - 0.5)  # so that a method's tasks do not cover each other
        for place, row in enumerate(methods):
            spread = _shown(row, task, key)
            if spread is None:
                continue
            error = None if spread.std is None else factor * spread.std
            markers[literal(task)] = axes.errorbar(
                factor * spread.mean, place + offset, xerr=error, fmt="o", markersize=4, color=f"C{index}"
            )
    if key == CHANGE:
        axes.axvline(0, color="0.4", linestyle="--")
    axes.set_xlabel(title(key))
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)
    return markers


def _shown(row: Row, task: str, key: str) -> Spread | None:
    if key != CHANGE:
        return row.tasks.get(task, {}).get(key)
    if row.sharing is None or task not in row.sharing.tasks:
        return None
    return row.sharing.tasks[task].change
