"""The trade-offs of particles that each have their own priorities."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.scoring.figures import front_figures


def draw_front(particles: Sequence[Mapping[str, Any]], path: Path) -> Path:
    """A panel for each pair among the first four tasks."""
    shown = list(front_figures(particles).items())[:4]  # (task, figure)
    pairs = list(combinations(shown, 2))
    rows = max(len(pairs) // 3, 1)
    columns = min(len(pairs), 3)
    figure = new_figure(5 * columns, 4.2 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).flat
    for axes, ((x_task, x_key), (y_task, y_key)) in zip(panels, pairs, strict=True):
        front = []
        for index, particle in enumerate(particles):
            point = (particle["tasks"][x_task][x_key], particle["tasks"][y_task][y_key])
            axes.plot(*point, "C7x" if particle["dominated"] else "C0o")
            axes.annotate(str(index), point, xytext=(5, 5), textcoords="offset points")
            if not particle["dominated"]:
                front.append(point)
        if len(pairs) == 1:  # with more than two tasks, the front is no line
            axes.plot(*zip(*sorted(front), strict=True), color="C0")
        axes.margins(0.08)
        axes.set(xlabel=literal(f"{x_task}: {x_key}"), ylabel=literal(f"{y_task}: {y_key}"))
    title = "Each particle's trade-off"
    if any(particle["dominated"] for particle in particles):
        title += " (× is dominated)"
    figure.suptitle(title)
    return save(figure, path)
