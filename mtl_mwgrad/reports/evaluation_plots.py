"""Reliability diagrams, confusion matrices, and accuracy against coverage."""

import re
from collections.abc import Iterator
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
from mtl_mwgrad.tasks.task import Prediction

#: With more classes, their names and counts would not be legible.
MAX_LABELLED_CLASSES = 25


def draw_all(model: Any, loaders: Any, folder: Path) -> Iterator[Path]:
    """An overview, three pictures for each task that has classes or numbers, and examples of each that has maps."""
    yield draw_overview(model.report, folder / "overview.png")
    if len(model.tasks) > 1:
        yield draw_agreement(gradient_cosines(model, loaders), model.ensemble.objectives, folder / "agreement.png")
    if (particles := model.report.get("particles")) and len(front_figures(particles)) > 1:
        yield draw_front(particles, folder / "front.png")
    stems: list[str] = []
    for name, entries in labelled_predictions(model, loaders).items():
        task = model.tasks[name]
        stems.append(_file_stem(name, stems))
        classes = ["no", "yes"] if isinstance(task, MultiLabel) else task.classes
        plots: dict[str, Any] = {"reliability": _reliability, "confusion": _confusion, "coverage": _accuracy_coverage}
        if classes is None:
            plots = {"reliability": _interval_reliability, "scatter": _scatter, "coverage": _error_coverage}
        for kind, draw in plots.items() if len(entries.labels) else ():
            figure = new_figure(6, 5.4)
            axes = figure.subplots()
            draw(axes, entries, classes)
            axes.set_title(f"{literal(name)}: {kind} ({len(entries.labels):,} labels)")
            yield save(figure, folder / f"{stems[-1]}_{kind}.png")
        if entries.maps is not None:
            yield draw_maps(entries.maps, {name: task}, folder / f"{stems[-1]}_maps.png")


def _file_stem(name: str, taken: list[str]) -> str:
    """A name that any file system takes, and tells from the others even if it ignores case."""
    stem = re.sub(r"[^\w-]", "_", name)[:100].encode()[:200].decode(errors="ignore")
    while stem.casefold() in map(str.casefold, taken):
        stem += f"_{len(taken)}"
    return stem


def _reliability(axes: Axes, entries: Entries, classes: list[str]) -> None:
    prediction, labels = entries[:2]
    bins = (prediction.confidence * CALIBRATION_BINS).long().clamp(max=CALIBRATION_BINS - 1)
    counts = bins.bincount()
    confidence = bins.bincount(prediction.confidence) / counts
    accuracy = bins.bincount((prediction.value == labels).float()) / counts
    centres = (torch.arange(len(counts)) + 0.5) / CALIBRATION_BINS
    shares = (counts / counts.sum()).tolist()
    axes.bar(centres.tolist(), shares, 0.9 / CALIBRATION_BINS, color="0.85", label="share of the examples")
    _against_diagonal(axes, confidence[counts > 0], accuracy[counts > 0])
    axes.set(xlabel="confidence", ylabel="accuracy")


def _interval_reliability(axes: Axes, entries: Entries, classes: None) -> None:
    levels = torch.linspace(0.05, 0.95, 19)
    errors = entries.deviations / 2**0.5
    _against_diagonal(axes, levels, (errors.erf()[:, None] <= levels).float().mean(0))
    axes.set(xlabel="probability of the predicted interval", ylabel="share of the targets inside it")


def _against_diagonal(axes: Axes, claimed: Tensor, observed: Tensor) -> None:
    axes.plot([0, 1], [0, 1], "--", color="0.4", label="perfect calibration")
    axes.plot(claimed, observed, "o-", label="ensemble")
    axes.legend(loc="upper left")


def _confusion(axes: Axes, entries: Entries, classes: list[str]) -> None:
    prediction, labels = entries[:2]
    size = len(classes)
    counts = (labels.long() * size + prediction.value).bincount(minlength=size**2).view(size, size)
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
        axes.text(
            column, row, str(int(counts[row, column])), ha="center", va="center", color=colour, size=min(10, 80 / size)
        )


def _scatter(axes: Axes, entries: Entries, classes: None) -> None:
    prediction, labels = entries[:2]
    axes.plot(labels, prediction.mean, ".", alpha=max(0.1, min(1, 300 / len(labels))))
    axes.axline((float(labels.mean()),) * 2, slope=1, linestyle="--", color="0.4")
    axes.set(xlabel="true", ylabel="predicted")


def _accuracy_coverage(axes: Axes, entries: Entries, classes: list[str]) -> None:
    prediction, labels = entries[:2]
    rankings = {"highest confidence": -prediction.confidence, "least disagreement": prediction.model_uncertainty}
    _coverage(axes, prediction.value == labels, rankings, "accuracy on those")


def _error_coverage(axes: Axes, entries: Entries, classes: None) -> None:
    prediction, labels = entries[:2]
    rankings = {"least total variance": _total_variance(prediction), "least disagreement": prediction.model_uncertainty}
    _coverage(axes, (prediction.mean - labels).abs(), rankings, "mean absolute error on those")


def _coverage(axes: Axes, values: Tensor, rankings: dict[str, Tensor], label: str) -> None:
    kept = torch.arange(1, len(values) + 1)
    first = len(values) // 50  # the mean of a handful is noise
    for name, uncertainty in rankings.items():
        means = values[uncertainty.argsort()].double().cumsum(0) / kept
        axes.plot(kept[first:] / len(values), means[first:], label=name)
    axes.set(xlabel="coverage: the share of the examples that are answered", ylabel=label)
    axes.legend(title="answer those with the")
    axes.grid(alpha=0.3)


def _total_variance(prediction: Prediction) -> Tensor:
    return prediction.data_uncertainty + prediction.model_uncertainty
