"""The trade-offs of particles that each have their own priorities."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.scoring.figures import front_figures


def draw_front(particles: Sequence[Mapping[str, Any]], path: Path) -> Path:
    """A panel for each pair among the first four tasks."""
    pairs = list(combinations(list(front_figures(particles).items())[:4], 2))
    rows, columns = max(len(pairs) // 3, 1), min(len(pairs), 3)
    figure = new_figure(5 * columns, 4.2 * rows)
    for axes, pair in zip(figure.subplots(rows, columns, squeeze=False).flat, pairs, strict=True):
        front = []
        for index, particle in enumerate(particles):
            first, second = (particle["tasks"][name][key] for name, key in pair)
            axes.plot(first, second, "C7x" if particle["dominated"] else "C0o")
            axes.annotate(str(index), (first, second), xytext=(5, 5), textcoords="offset points")
            front += [] if particle["dominated"] or len(pairs) > 1 else [(first, second)]
        axes.plot(*zip(*sorted(front), strict=True), color="C0")
        axes.margins(0.08)
        axes.set(xlabel=literal(": ".join(pair[0])), ylabel=literal(": ".join(pair[1])))
    has_dominated = any(particle["dominated"] for particle in particles)
    figure.suptitle("Each particle's trade-off" + " (× is dominated)" * has_dominated)
    return save(figure, path)
