"""Pictures of the synthetic problem."""

from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from torch import Tensor

from mtl_mwgrad.reports.canvas import new_figure, save
from mtl_mwgrad.sampling.sampler import SampleResult
from mtl_mwgrad.sampling.synthetic import MEANS, RADIUS, SETTLED, energy, share_near_origin, steps_to_settle

EXTENT = 7.5


def draw_runs(results: Mapping[str, SampleResult], shown: list[int], samples: Tensor | None, path: Path) -> Path:
    """The particles after the `shown` steps, then the weights and the stationarity over time. A row per method."""
    figure = new_figure(2.15 * (len(shown) + 2.6), 2.15 * len(results) + 0.2)
    grid = figure.subplots(len(results), len(shown) + 2, squeeze=False, width_ratios=[1] * len(shown) + [1.15] * 2)
    for (*panels, weights, stationarity), (title, result) in zip(grid, results.items(), strict=True):
        for axes, step in zip(panels, shown, strict=True):
            _draw_particles(axes, result.snapshots[step], samples)
            axes.set_title(f"step {step}: {share_near_origin(result.snapshots[step]):.0%} inside", size=9)
        panels[0].set_ylabel(title, size=11)
        weights.plot(result.weight_history.numpy(), linewidth=1)
        weights.set_ylim(-0.03, 1.03)
        weights.set_title("weights" if result.weights.ndim == 1 else "mean weights", size=9)
        stationarity.semilogy(result.stationarity.clamp(min=1e-12), color="black", linewidth=1)
        stationarity.set_title("stationarity", size=9)
        for axes in (weights, stationarity):
            axes.tick_params(labelsize=7, which="both")
    for axes in grid[-1, -2:]:
        axes.set_xlabel("step", size=8)
    return save(figure, path, dpi=90)


def draw_acceleration(results: Mapping[str, tuple[SampleResult, SampleResult]], path: Path) -> Path:
    """A panel per method: the stationarity of its plain run and of its accelerated run."""
    figure = new_figure(3.6 * len(results) + 0.4, 3)
    panels = figure.subplots(1, len(results), squeeze=False, sharey=True)[0]
    for axes, (title, pair) in zip(panels, results.items(), strict=True):
        for name, result in zip(("plain", "accelerated"), pair, strict=True):
            steps = steps_to_settle(result)
            label = name if steps is None else f"{name}: {steps} steps to the line"
            axes.semilogy((result.stationarity / result.stationarity[0]).clamp(min=1e-12), linewidth=1.2, label=label)
        axes.axhline(SETTLED, linestyle=":", color="0.4")
        axes.set(title=title, xlabel="step")
        axes.legend(fontsize=8, loc="upper right")
    panels[0].set_ylabel("stationarity over its first value")
    return save(figure, path, dpi=90)


def _draw_particles(axes: Axes, particles: Tensor, samples: Tensor | None) -> None:
    line = torch.linspace(-EXTENT, EXTENT, 100)
    points = torch.cartesian_prod(line, line)
    for index, means in enumerate(MEANS):
        density = (-energy(means, points)).exp().view(len(line), -1).T
        axes.contour(line, line, density, [0.05, 0.2, 0.5], colors=f"C{index}", linewidths=0.7, alpha=0.7)
        if samples is not None:
            axes.plot(*samples[index].T, "+", color=f"C{index}", markersize=3, alpha=0.7)
    axes.add_patch(Circle((0, 0), RADIUS, fill=False, linestyle=":", color="0.4"))
    axes.plot(*particles.T, "o", color="black", markersize=2.5)
    axes.set(xlim=(-EXTENT, EXTENT), ylim=(-EXTENT, EXTENT), xticks=[], yticks=[], aspect="equal")
