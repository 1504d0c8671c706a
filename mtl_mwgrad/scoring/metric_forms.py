"""The arguments of a metric that a user adds: the labelled entries, in a form that the metric takes.

A metric gets entries: predictions (n,) or (n, C), and labels (n,). Some families of torchmetrics take another form, and
are known by their classes.
"""

from typing import Any

import torch
import torchmetrics.image
from torch import Tensor
from torch.nn.functional import one_hot
from torchmetrics import (
    CosineSimilarity,
    ExplainedVariance,
    KLDivergence,
    Metric,
    R2Score,
    classification,
    segmentation,
)

from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import MISSING, Task

#: The arguments of one call of a metric's `update`. A user's `metric_inputs` may return anything.
Arguments = tuple[Any, ...]
Family = tuple[type[Metric], ...]

#: These take the probability of class 1, (n,).
BINARY: Family = (
    classification.BinaryCalibrationError,
    classification.BinaryConfusionMatrix,
    classification.BinaryHingeLoss,
    classification.BinaryPrecisionRecallCurve,
    classification.BinaryStatScores,
)
#: These compare the labels within a row, (N, L).
_LABEL_RANKING: Family = (
    classification.MultilabelCoverageError,
    classification.MultilabelRankingAveragePrecision,
    classification.MultilabelRankingLoss,
)
#: These take rows (N, L), and skip the entries that hold their `ignore_index`.
MULTI_LABEL: Family = (
    classification.MultilabelConfusionMatrix,
    classification.MultilabelExactMatch,
    classification.MultilabelPrecisionRecallCurve,
    classification.MultilabelStatScores,
    *_LABEL_RANKING,
)
#: These take maps of classes, and average over the images.
_MASKS: Family = (
    segmentation.DiceScore,
    segmentation.GeneralizedDiceScore,
    segmentation.HausdorffDistance,
    segmentation.MeanIoU,
)
#: These take images (N, channels, H, W).
_IMAGES: Family = tuple(
    kind for kind in vars(torchmetrics.image).values() if isinstance(kind, type) and issubclass(kind, Metric)
)
#: These relate a row's entries to each other.
_BY_ROW: Family = (CosineSimilarity, KLDivergence, segmentation.HausdorffDistance, *_LABEL_RANKING, *_IMAGES)
#: These compute a figure for each column, and average those.
_BY_COLUMN: Family = (ExplainedVariance, R2Score)


def updates(task: Task, metric: Metric, inputs: Arguments, labelled: Tensor) -> list[Arguments] | None:
    """The arguments of each call of `update`, from the task's `metric_inputs` and the mask (N, *E).

    None means that the missing labels cannot be taken out of these inputs.
    """
    is_whole = bool(labelled.all())
    if not _are_answers_and_targets(inputs, labelled):
        return [inputs] if is_whole else _entries(inputs, labelled)
    answers, targets = inputs
    is_dense = isinstance(task, ShippedTask) and task.is_dense
    has_classes = isinstance(task, Classification) and answers.ndim > targets.ndim
    if not is_whole and _needs_whole_rows(metric, is_dense):
        return None

    if _member(metric, MULTI_LABEL) is not None and labelled.ndim >= 2:
        of_yes = answers[..., 1] if has_classes else answers
        marked = targets if is_whole else targets.long().masked_fill(~labelled, MISSING)
        return [(of_yes, marked)]
    of_masks = _member(metric, _MASKS)
    if of_masks is not None and has_classes:
        return _masks(answers, targets, labelled, as_indices=of_masks.input_format == "index")
    if _member(metric, _IMAGES) is not None and is_whole and answers.numel() == targets.numel():
        return [_images(answers, targets)]
    if _member(metric, BINARY) is not None and has_classes and answers.shape[-1] == 2:
        return _entries((answers[..., 1], targets), labelled)
    if is_whole and not is_dense and not has_classes:  # numbers keep their columns
        return [inputs]
    return _entries(inputs, labelled)


def _member(metric: Metric, family: Family) -> Metric | None:
    """The metric if it belongs to the family, or a metric of the family that it wraps, or else None."""
    return next((part for part in metric.modules() if isinstance(part, family)), None)


def _are_answers_and_targets(inputs: Arguments, labelled: Tensor) -> bool:
    if len(inputs) != 2 or not isinstance(inputs[1], Tensor):
        return False
    return inputs[1].shape[: labelled.ndim] == labelled.shape


def _needs_whole_rows(metric: Metric, is_dense: bool) -> bool:
    """Whether the metric cannot skip an entry, since it relates a row's entries or keeps the columns apart."""
    if isinstance(metric, torchmetrics.image.PeakSignalNoiseRatio):
        return metric.dim is not None
    if isinstance(metric, _BY_COLUMN):
        return not is_dense  # all of a map's pixels are one column
    has_columns = getattr(metric, "num_outputs", 1) > 1  # an argument of many of torchmetrics' metrics for numbers
    return has_columns or _member(metric, _BY_ROW) is not None


def _entries(inputs: Arguments, labelled: Tensor) -> list[Arguments] | None:
    chosen = tuple(_labelled_entries(values, labelled) for values in inputs)
    return None if any(values is None for values in chosen) else [chosen]


def _labelled_entries(values: object, labelled: Tensor) -> Tensor | None:
    """The labelled entries of `values`, or None if their shape does not follow that of the mask (N, *E)."""
    if not isinstance(values, Tensor):
        return None
    if values.numel() == labelled.numel():  # one value per entry
        return values.reshape(labelled.shape)[labelled]
    if values.shape[: labelled.ndim] == labelled.shape:  # (N, *E, ...)
        return values[labelled]
    if values.shape[:1] + values.shape[2:] == labelled.shape:  # (N, C, *E)
        return values.movedim(1, -1)[labelled]
    if values.shape[:1] == (labelled.numel(),):  # (N × E, C)
        return values[labelled.flatten()]
    return None


def _images(answers: Tensor, targets: Tensor) -> Arguments:
    """Both as (N, channels, H, W)."""
    answers = answers.reshape_as(targets)
    if targets.ndim == 3:
        return answers[:, None], targets[:, None]
    return answers, targets


def _masks(probabilities: Tensor, labels: Tensor, labelled: Tensor, as_indices: bool) -> list[Arguments]:
    """One call for each image, from probabilities (N, *E, C). The maps hold indices, or else they are one-hot."""
    calls: list[Arguments] = []
    for predicted, true, known in zip(probabilities.argmax(-1), labels, labelled, strict=True):
        maps = torch.stack([predicted, true])
        if known.ndim < 2 or not known.all():  # its labelled pixels become an image of one line
            maps = maps[:, known][:, None]
        maps = maps[:, None]  # a batch of one image
        if not as_indices:
            maps = one_hot(maps, probabilities.shape[-1]).movedim(-1, 2)
        calls.append(tuple(maps))
    return calls
