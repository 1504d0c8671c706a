"""Reliability diagrams, confusion matrices, and accuracy against coverage."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.entries import labelled_predictions
from mtl_mwgrad.reports.map_plots import draw_maps
from mtl_mwgrad.reports.overview_plot import draw_overview
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.metrics import CALIBRATION_BINS
from mtl_mwgrad.tasks.task import Prediction

#: With more classes, their names and counts would not be legible.
MAX_LABELLED_CLASSES = 25


def draw_all(model: Any, loaders: Any, folder: Path) -> Iterator[Path]:
    """An overview, three pictures for each task that has classes or numbers, and examples of each that has maps."""
    yield draw_overview(model.report, folder / "overview.png")
    stems: list[str] = []
    for name, (prediction, labels, examples) in labelled_predictions(model, loaders).items():
        task = model.tasks[name]
        stem = re.sub(r"[^\w-]", "_", name)[:100]
        stems.append(stem if stem.casefold() not in map(str.casefold, stems) else f"{stem}_{len(stems)}")
        classes = ["no", "yes"] if isinstance(task, MultiLabel) else task.classes
        plots: dict[str, Any] = {"reliability": _reliability, "confusion": _confusion, "coverage": _accuracy_coverage}
        if classes is None:
            plots = {"reliability": _interval_reliability, "scatter": _scatter, "coverage": _error_coverage}
        for kind, draw in plots.items() if len(labels) else ():
            figure = new_figure(6, 5.4)
            axes = figure.subplots()
            draw(axes, prediction, labels, classes)
            axes.set_title(f"{literal(name)}: {kind} ({len(labels):,} labels)")
            yield save(figure, folder / f"{stems[-1]}_{kind}.png")
        if examples is not None:
            yield draw_maps(examples, {name: task}, folder / f"{stems[-1]}_maps.png")


def _reliability(axes: Axes, prediction: Prediction, labels: Tensor, classes: list[str]) -> None:
    bins = (prediction.confidence * CALIBRATION_BINS).long().clamp(max=CALIBRATION_BINS - 1)
    counts = bins.bincount()
    confidence = bins.bincount(prediction.confidence) / counts
    accuracy = bins.bincount((prediction.value == labels).float()) / counts
    centres = (torch.arange(len(counts)) + 0.5) / CALIBRATION_BINS
    shares = (counts / counts.sum()).tolist()
    axes.bar(centres.tolist(), shares, 0.9 / CALIBRATION_BINS, color="0.85", label="share of the examples")
    _against_diagonal(axes, confidence[counts > 0], accuracy[counts > 0])
    axes.set(xlabel="confidence", ylabel="accuracy")


def _interval_reliability(axes: Axes, prediction: Prediction, labels: Tensor, classes: None) -> None:
    levels = torch.linspace(0.05, 0.95, 19)
    errors = (prediction.mean - labels).abs() / (2 * _total_variance(prediction)).sqrt()
    _against_diagonal(axes, levels, (errors.erf()[:, None] <= levels).float().mean(0))
    axes.set(xlabel="probability of the predicted interval", ylabel="share of the targets inside it")


def _against_diagonal(axes: Axes, claimed: Tensor, observed: Tensor) -> None:
    axes.plot([0, 1], [0, 1], "--", color="0.4", label="perfect calibration")
    axes.plot(claimed, observed, "o-", label="ensemble")
    axes.legend(loc="upper left")


def _confusion(axes: Axes, prediction: Prediction, labels: Tensor, classes: list[str]) -> None:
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


def _scatter(axes: Axes, prediction: Prediction, labels: Tensor, classes: None) -> None:
    axes.plot(labels, prediction.mean, ".", alpha=max(0.1, min(1, 300 / len(labels))))
    axes.axline((float(labels.mean()),) * 2, slope=1, linestyle="--", color="0.4")
    axes.set(xlabel="true", ylabel="predicted")


def _accuracy_coverage(axes: Axes, prediction: Prediction, labels: Tensor, classes: list[str]) -> None:
    rankings = {"highest confidence": -prediction.confidence, "least disagreement": prediction.model_uncertainty}
    _coverage(axes, prediction.value == labels, rankings, "accuracy on those")


def _error_coverage(axes: Axes, prediction: Prediction, labels: Tensor, classes: None) -> None:
    rankings = {"least total variance": _total_variance(prediction), "least disagreement": prediction.model_uncertainty}
    _coverage(axes, (prediction.mean - labels).abs(), rankings, "mean absolute error on those")


def _coverage(axes: Axes, scores: Tensor, rankings: dict[str, Tensor], label: str) -> None:
    kept = torch.arange(1, len(scores) + 1)
    first = len(scores) // 50  # the mean of a handful is noise
    for name, doubt in rankings.items():
        means = scores[doubt.argsort()].double().cumsum(0) / kept
        axes.plot(kept[first:] / len(scores), means[first:], label=name)
    axes.set(xlabel="coverage: the share of the examples that are answered", ylabel=label)
    axes.legend(title="answer those with the")
    axes.grid(alpha=0.3)


def _total_variance(prediction: Prediction) -> Tensor:
    return prediction.data_uncertainty + prediction.model_uncertainty
