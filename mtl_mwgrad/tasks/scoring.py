"""Feeding a task's metrics. One that a user adds gets the labelled entries in the form that its kind takes."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torchmetrics import Metric

from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.group import Labels
from mtl_mwgrad.tasks.metrics import ColumnMetric
from mtl_mwgrad.tasks.shipped import ShippedTask, is_shipped
from mtl_mwgrad.tasks.task import MISSING, Task, any_beyond


def update_metric(task: Task, name: str, metric: Metric, outputs: Tensor, labels: Labels) -> None:
    """`outputs` (m, B, ...) and `labels` may hold rows without a label."""
    is_ours = is_shipped(type(task).metric_inputs)
    if not (is_ours and isinstance(metric, ColumnMetric)):
        rows = any_beyond(labels.entries, 1)
        outputs, labels = outputs[:, rows], labels.rows(rows)
        if not len(labels.targets):
            return
    inputs: Any = task.metric_inputs(name, outputs, labels.targets)
    if isinstance(metric, ColumnMetric):
        metric.update(*inputs, labelled=labels.entries)  # type: ignore[call-arg]
    elif (
        len(inputs) == 2
        and isinstance(inputs[1], Tensor)
        and inputs[1].shape[: labels.entries.ndim] == labels.entries.shape
    ):
        metric.update(*_fitted(task, metric, *inputs, labels.entries))  # type: ignore[call-arg]
    else:
        metric.update(*inputs)


def _fitted(task: Task, metric: Any, answers: Tensor, targets: Tensor, labelled: Tensor) -> tuple[Tensor, Tensor]:
    kinds = " ".join(f"{kind.__module__}.{kind.__name__}" for kind in type(metric).__mro__)
    if isinstance(task, Classification) and answers.ndim > targets.ndim:
        return _for_classes(metric, kinds, answers, targets, labelled)
    is_dense = isinstance(task, ShippedTask) and task.is_dense
    if answers.numel() == targets.numel() and "torchmetrics.image." in kinds:
        answers, targets = answers.reshape_as(targets), torch.where(labelled, targets, answers.reshape_as(targets))
        return (answers[:, None], targets[:, None]) if targets.ndim == 3 else (answers, targets)
    if labelled.ndim == 1 or (labelled.all() and not is_dense) or getattr(metric, "ignore_index", None) == MISSING:
        return answers, targets
    if getattr(metric, "num_outputs", 1) > 1:
        return answers[labelled.all(1)], targets[labelled.all(1)]
    if answers.numel() == targets.numel():
        return answers.reshape_as(targets)[labelled], targets[labelled]
    classes_last = answers if answers.shape[:-1] == targets.shape else answers.movedim(1, -1)
    return classes_last[labelled], targets[labelled]


def _for_classes(metric: Any, kinds: str, shares: Tensor, labels: Tensor, labelled: Tensor) -> tuple[Tensor, Tensor]:
    """`shares` is (N, *E, C)."""
    if ".Multilabel" in kinds and labels.ndim == 2:
        metric.ignore_index = MISSING
        return shares[..., 1], labels.masked_fill(~labelled, MISSING)
    shares, labels = shares[labelled], labels[labelled]
    if "torchmetrics.segmentation." in kinds:  # they take images, so the labelled pixels become one
        maps = torch.stack([shares.argmax(1), labels])[:, None, None]
        if getattr(metric, "input_format", None) != "index":
            maps = one_hot(maps, shares.shape[1]).movedim(-1, 2)
        return maps[0], maps[1]
    return (
        shares[:, 1] if ".Binary" in kinds and ".Multiclass" not in kinds and shares.shape[1] == 2 else shares
    ), labels
