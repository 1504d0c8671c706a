"""Reliability diagrams, confusion matrices, and accuracy against coverage."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from mtl_mwgrad.reports.agreement_plot import draw_agreement, gradient_cosines
from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.entries import Entries, labelled_predictions
from mtl_mwgrad.reports.front_plot import draw_front
from mtl_mwgrad.reports.map_plots import draw_maps
from mtl_mwgrad.reports.overview_plot import draw_overview
from mtl_mwgrad.scoring.figures import front_figures
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.metrics import CALIBRATION_BINS
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.module import MWGraDModule

#: With more classes, their names and counts would not be legible.
MAX_LABELLED_CLASSES = 25


def draw_all(model: MWGraDModule, loaders: Any, folder: Path) -> Iterator[Path]:
    """An overview, three pictures for each task that has classes or numbers, and examples of each that has maps."""
    yield draw_overview(model.report, folder / "overview.png")
    if len(model.tasks) > 1:
        yield draw_agreement(gradient_cosines(model, loaders), model.ensemble.objectives, folder / "agreement.png")
    particles = model.report.get("particles")
    if particles and len(front_figures(particles)) > 1:
        yield draw_front(particles, folder / "front.png")
    taken_stems: list[str] = []
    entries_per_task, maps = labelled_predictions(model.ensemble, loaders)
    for name, entries in entries_per_task.items():
        task = model.tasks[name]
        stem = _file_stem(name, taken_stems)
        taken_stems.append(stem)
        if len(entries.labels):
            for kind, draw in _plots_for(task).items():
                figure = new_figure(6, 5.4)
                axes = figure.subplots()
                draw(axes, entries)
                axes.set_title(f"{literal(name)}: {kind} ({len(entries.labels):,} labels)")
                yield save(figure, folder / f"{stem}_{kind}.png")
        if name in maps:
            yield draw_maps(maps[name], name, task, folder / f"{stem}_maps.png")


def _plots_for(task: Task) -> dict[str, Callable[[Axes, Entries], None]]:
    """The functions that draw a task's three pictures, by the last word of their files' names."""
    classes = ["no", "yes"] if isinstance(task, MultiLabel) else task.classes
    if classes is None:
        return {"reliability": _interval_reliability, "scatter": _scatter, "coverage": _error_coverage}
    return {
        "reliability": _reliability,
        "confusion": partial(_confusion, classes=classes),
        "coverage": _accuracy_coverage,
    }


def _file_stem(name: str, taken: list[str]) -> str:
    """A name that any file system takes, and tells from the others even if it ignores case."""
    stem = re.sub(r"[^\w-]", "_", name)[:100].encode()[:200].decode(errors="ignore")
    while stem.casefold() in map(str.casefold, taken):
        stem += f"_{len(taken)}"
    return stem


def _reliability(axes: Axes, entries: Entries) -> None:
    bins = (entries.confidence * CALIBRATION_BINS).long().clamp(max=CALIBRATION_BINS - 1)
    counts = bins.bincount()
    confidence = bins.bincount(entries.confidence) / counts
    accuracy = bins.bincount((entries.value == entries.labels).float()) / counts
    centres = (torch.arange(len(counts)) + 0.5) / CALIBRATION_BINS
    shares = (counts / counts.sum()).tolist()
    axes.bar(centres.tolist(), shares, 0.9 / CALIBRATION_BINS, color="0.85", label="share of the examples")
    _against_diagonal(axes, confidence[counts > 0], accuracy[counts > 0])
    axes.set(xlabel="confidence", ylabel="accuracy")


def _interval_reliability(axes: Axes, entries: Entries) -> None:
    levels = torch.linspace(0.05, 0.95, 19)
    # For each label, the probability of the narrowest central interval of a Gaussian that holds it.
    needed_levels = (entries.deviations / 2**0.5).erf()
    _against_diagonal(axes, levels, (needed_levels[:, None] <= levels).float().mean(0))
    axes.set(xlabel="probability of the predicted interval", ylabel="share of the targets inside it")


def _against_diagonal(axes: Axes, claimed: Tensor, observed: Tensor) -> None:
    axes.plot([0, 1], [0, 1], "--", color="0.4", label="perfect calibration")
    axes.plot(claimed, observed, "o-", label="ensemble")
    axes.legend(loc="upper left")


def _confusion(axes: Axes, entries: Entries, classes: list[str]) -> None:
    size = len(classes)
    counts = (entries.labels * size + entries.value).long().bincount(minlength=size**2).view(size, size)
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1)
    axes.imshow(shares.numpy(), cmap="Blues", vmin=0, vmax=1)
    axes.set(xlabel="predicted", ylabel="true")
    if size > MAX_LABELLED_CLASSES:
        return
    names = [literal(name[:24]) for name in classes]
    axes.set_xticks(range(size), names, rotation=45, ha="right")
    axes.set_yticks(range(size), names)
    for row, column in counts.nonzero().tolist():
        colour = "white" if shares[row, column] > 0.5 else "black"
        count = str(int(counts[row, column]))
        axes.text(column, row, count, ha="center", va="center", color=colour, size=min(10, 80 / size))


def _scatter(axes: Axes, entries: Entries) -> None:
    labels = entries.labels
    axes.plot(labels, entries.value, ".", alpha=max(0.1, min(1, 300 / len(labels))))
    axes.axline((float(labels.mean()),) * 2, slope=1, linestyle="--", color="0.4")
    axes.set(xlabel="true", ylabel="predicted")


def _accuracy_coverage(axes: Axes, entries: Entries) -> None:
    rankings = {"highest confidence": -entries.confidence, "least disagreement": entries.model_uncertainty}
    _coverage(axes, entries.value == entries.labels, rankings, "accuracy on those")


def _error_coverage(axes: Axes, entries: Entries) -> None:
    total_variance = entries.data_uncertainty + entries.model_uncertainty
    rankings = {"least total variance": total_variance, "least disagreement": entries.model_uncertainty}
    _coverage(axes, (entries.value - entries.labels).abs(), rankings, "mean absolute error on those")


def _coverage(axes: Axes, values: Tensor, rankings: dict[str, Tensor], label: str) -> None:
    """The mean of `values` over the examples that are most certain by each of the `rankings`, at every share."""
    kept = torch.arange(1, len(values) + 1)
    first = len(values) // 50  # the mean of a handful is noise
    for name, uncertainty in rankings.items():
        means = values[uncertainty.argsort()].double().cumsum(0) / kept
        axes.plot(kept[first:] / len(values), means[first:], label=name)
    axes.set(xlabel="coverage: the share of the examples that are answered", ylabel=label)
    axes.legend(title="answer those with the")
    axes.grid(alpha=0.3)
