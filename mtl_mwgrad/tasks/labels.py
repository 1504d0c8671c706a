"""The one place that decides which of a batch's labels count, for the loss and for the metrics.

A loss with one value per entry sees zeros in place of missing labels, and its values there are discarded. A loss with
one value per row or per batch cannot be masked like that. Its task declares with `takes_gaps` whether it gets the
partly labelled rows as they are, or not at all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Task, any_beyond, copied, over


class Labels(NamedTuple):
    """A group's targets in one batch."""

    targets: Tensor  # with zeros in place of the missing labels
    labelled: Tensor  # (B, *E): the entries that the metrics count
    loss_targets: Tensor  # the targets as the loss takes them
    in_loss: Tensor  # (B, *E) or (B,): the values of the loss that count
    weights: Tensor | None  # (B,): how much each row counts
    left_out: Tensor | None = None  # (B,): the partly labelled rows that the loss does not get

    @property
    def loss_sees_missing(self) -> bool:
        """Whether `loss_targets` keeps the marks of missing labels, for a loss that ignores them by itself."""
        return self.in_loss.ndim < self.labelled.ndim and self.left_out is None

    def rows(self, chosen: Tensor | slice) -> "Labels":
        return Labels._make(field[chosen] if isinstance(field, Tensor) else None for field in self)

    def weighted(self, mask: Tensor) -> Tensor:
        """`mask` (B, ...) times the rows' weights. Without weights it stays boolean."""
        return mask if self.weights is None else mask * over(self.weights, mask)


class LabelMasker:
    """Makes the `Labels` of the task called `name`."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: Whether the loss has one value per row or per batch. It is None until a row has had several entries.
        self.has_row_loss: bool | None = None

    def __call__(self, task: Task, outputs: Tensor, targets: Tensor, weights: Tensor | None) -> Labels:
        """It takes outputs (m, B, ...), targets (B, ...) and weights (B,). A row of weight 0 counts as unlabelled."""
        labelled = task.labelled_entries(targets)
        if weights is not None:
            labelled = labelled & over(weights > 0, labelled)
        clean = filled(targets, labelled)
        if labelled.ndim > 1 and self.has_row_loss is None:
            self.has_row_loss = not task.has_default_loss and _returns_no_entries(task, outputs[0], clean)
        if labelled.ndim == 1 or not self.has_row_loss:
            return Labels(clean, labelled, clean, labelled, weights)

        has_any = any_beyond(labelled, 1)
        if task.takes_gaps:
            return Labels(clean, labelled, filled(targets, has_any), has_any, weights)

        has_all = ~any_beyond(~labelled, 1)
        partly_labelled = has_any & ~has_all
        if task.takes_gaps is None and partly_labelled.any():
            raise ValueError(
                f"A row of the task {self.name!r} lacks some of its labels, and the task's loss has one value per row "
                "or per batch, from which they cannot be taken out. Return one value per entry, set the task's "
                "takes_gaps = True if the loss ignores missing labels by itself, or set takes_gaps = False to leave "
                "out the partly labelled rows."
            )
        if not isinstance(task, ShippedTask):  # a part of its row may have no meaning, even to the metrics
            labelled = labelled & over(has_all, labelled)
        return Labels(clean, labelled, clean, has_all, weights, partly_labelled)


def filled(targets: Tensor, labelled: Tensor) -> Tensor:
    """The targets with zeros where not `labelled`. Unlike indexing this keeps the shapes, so a GPU need not wait."""
    has_channels = targets.ndim >= 4 and labelled.shape[1:] == targets.shape[2:]
    mask = labelled[:, None] if has_channels else labelled
    if mask.ndim != targets.ndim:
        mask = over(mask, targets)
    return targets.masked_fill(~mask, 0)


def _returns_no_entries(task: Task, outputs: Tensor, targets: Tensor) -> bool:
    """Whether the loss returns at most one value per row. To see its shape, a copy of the task computes it once."""
    rows = [*range(len(targets)), 0]  # at least two, so that the loss cannot squeeze their axis away
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        outputs = outputs[rows].detach().cpu().clone()
        targets = targets[rows].detach().cpu().clone()
        losses = copied(task).cpu().loss(outputs, targets)
    return losses.shape[1:].numel() == 1
