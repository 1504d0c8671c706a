"""The arguments of a metric that a user adds: the labelled entries, in a form that it takes.

The contract is that a metric takes entries: predictions (n,) or (n, C), and labels (n,). Some families of torchmetrics
take another form, and are known by their base classes.
"""

from typing import Any

import torch
import torchmetrics.image
from torch import Tensor
from torch.nn.functional import one_hot
from torchmetrics import CosineSimilarity, KLDivergence, Metric, classification, segmentation

from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import MISSING, Task

Arguments = tuple[Any, ...]

#: These take the probability of class 1, (n,).
BINARY = (
    classification.BinaryCalibrationError,
    classification.BinaryConfusionMatrix,
    classification.BinaryHingeLoss,
    classification.BinaryPrecisionRecallCurve,
    classification.BinaryStatScores,
)
#: These compare the labels within a row, (N, L).
_LABEL_RANKING = (
    classification.MultilabelCoverageError,
    classification.MultilabelRankingAveragePrecision,
    classification.MultilabelRankingLoss,
)
#: These take rows (N, L), and skip the entries that hold their `ignore_index`.
MULTI_LABEL = (
    classification.MultilabelConfusionMatrix,
    classification.MultilabelExactMatch,
    classification.MultilabelPrecisionRecallCurve,
    classification.MultilabelStatScores,
    *_LABEL_RANKING,
)
#: These take maps of classes, and average over the images.
_MASKS = (
    segmentation.DiceScore,
    segmentation.GeneralizedDiceScore,
    segmentation.HausdorffDistance,
    segmentation.MeanIoU,
)
#: These take images (N, channels, H, W).
_IMAGES = tuple(
    kind for kind in vars(torchmetrics.image).values() if isinstance(kind, type) and issubclass(kind, Metric)
)


def member(metric: Metric, family: tuple[type, ...]) -> Any:
    """The metric if it belongs to the family, or one that it wraps, or else None."""
    return next((part for part in metric.modules() if isinstance(part, family)), None)


def needs_whole_rows(metric: Metric) -> bool:
    """Whether the metric relates a row's entries to each other or keeps its columns apart, and cannot skip one."""
    if isinstance(metric, torchmetrics.image.PeakSignalNoiseRatio):
        return metric.dim is not None
    by_row: tuple[type, ...] = (
        CosineSimilarity,
        KLDivergence,
        segmentation.HausdorffDistance,
        *_LABEL_RANKING,
        *_IMAGES,
    )
    keeps_columns_apart = hasattr(metric, "multioutput") or getattr(metric, "num_outputs", 1) > 1
    return keeps_columns_apart or member(metric, by_row) is not None


def updates(task: Task, metric: Metric, inputs: Arguments, labelled: Tensor) -> list[Arguments] | None:
    """The arguments of each call of `update`, from the task's `metric_inputs` and the mask (N, *E).

    None means that the missing labels cannot be taken out of these inputs.
    """
    is_whole = bool(labelled.all())
    is_dense = isinstance(task, ShippedTask) and task.is_dense
    is_pair = len(inputs) == 2 and isinstance(inputs[1], Tensor) and inputs[1].shape[: labelled.ndim] == labelled.shape
    if not is_pair:
        return [inputs] if is_whole else _entries(inputs, labelled)
    answers, targets = inputs
    has_classes = isinstance(task, Classification) and answers.ndim > targets.ndim
    if not is_whole and needs_whole_rows(metric) and not (is_dense and _takes_one_column(metric)):
        return None
    if member(metric, MULTI_LABEL) is not None and labelled.ndim >= 2:
        marked = targets if is_whole else targets.long().masked_fill(~labelled, MISSING)
        return [(answers[..., 1] if has_classes else answers, marked)]
    if has_classes and (of_masks := member(metric, _MASKS)) is not None:
        return _masks(of_masks, answers, targets, labelled)
    if is_whole and member(metric, _IMAGES) is not None and answers.numel() == targets.numel():
        answers = answers.reshape_as(targets)
        return [(answers[:, None], targets[:, None]) if targets.ndim == 3 else (answers, targets)]
    if is_whole and not (is_dense or has_classes):
        return [inputs]
    if has_classes and task.num_classes == 2 and member(metric, BINARY) is not None:
        return _entries((answers[..., 1], targets), labelled)
    return _entries(inputs, labelled)


def _takes_one_column(metric: Metric) -> bool:
    """A map's pixels are one column to a metric such as R², which would otherwise keep columns apart."""
    return hasattr(metric, "multioutput")


def _entries(inputs: Arguments, labelled: Tensor) -> list[Arguments] | None:
    chosen = tuple(_at(values, labelled) for values in inputs)
    return None if any(values is None for values in chosen) else [chosen]


def _at(values: Any, labelled: Tensor) -> Tensor | None:
    """The labelled entries of values (N, *E), (N, *E, ...), (N, C, *E) or (N × E, C)."""
    if not isinstance(values, Tensor):
        return None
    if values.numel() == labelled.numel():
        return values.reshape(labelled.shape)[labelled]
    if values.shape[: labelled.ndim] == labelled.shape:
        return values[labelled]
    if values.shape[:1] + values.shape[2:] == labelled.shape:
        return values.movedim(1, -1)[labelled]
    return values[labelled.flatten()] if values.shape[:1] == (labelled.numel(),) else None


def _masks(metric: Any, probabilities: Tensor, labels: Tensor, labelled: Tensor) -> list[Arguments]:
    """An image at a time, from probabilities (N, *E, C). One with missing labels becomes a line of its other pixels."""
    calls: list[Arguments] = []
    for predicted, true, known in zip(probabilities.argmax(-1), labels, labelled, strict=True):
        maps = torch.stack([predicted, true])
        maps = (maps if known.ndim >= 2 and known.all() else maps[:, known][:, None])[:, None]
        if metric.input_format != "index":
            maps = one_hot(maps, probabilities.shape[-1]).movedim(-1, 2)
        calls.append(tuple(maps))
    return calls
