"""The one place that decides which of a batch's labels count, for the loss and for the metrics.

The contract of a loss has two forms:

- One value per entry. The loss sees zeros in place of missing labels, and its values there are discarded.
- One value per row or per batch. The loss sees a partly labelled row as it is, and must ignore the missing labels.

The second is checked once, on the first such rows. A loss that fails is refused, unless the task's `takes_gaps` is
False, which leaves those rows out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Task, any_beyond, copied, over


class Labels(NamedTuple):
    """A group's targets in one batch."""

    targets: Tensor  # with zeros in place of the missing labels
    labelled: Tensor  # (B, *E): the entries that the metrics count
    loss_targets: Tensor  # the targets as the loss takes them
    in_loss: Tensor  # (B, *E) or (B,): the values of the loss that count
    weights: Tensor | None  # (B,)
    left_out: Tensor | None = None  # (B,): partly labelled rows that the loss cannot take

    @property
    def loss_sees_missing(self) -> bool:
        return self.in_loss.ndim < self.labelled.ndim and self.left_out is None

    def rows(self, chosen: Tensor | slice) -> "Labels":
        return Labels._make(field[chosen] if isinstance(field, Tensor) else None for field in self)

    def weighted(self, mask: Tensor) -> Tensor:
        """`mask` (B, ...) times the rows' weights. Without weights it stays boolean."""
        return mask if self.weights is None else mask * over(self.weights, mask)


class LabelMasker:
    """Makes the `Labels` of one task, and remembers what the checks of its loss found."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: Each is None until a batch has raised the question.
        self.has_row_loss: bool | None = None
        self.ignores_missing: bool | None = None

    def __call__(self, task: Task, outputs: Tensor, targets: Tensor, weights: Tensor | None) -> Labels:
        """For outputs (m, B, ...), targets (B, ...) and weights (B,). A row of weight 0 counts as unlabelled."""
        labelled = task.labelled_entries(targets)
        if weights is not None:
            labelled = labelled & over(weights > 0, labelled)
        clean = filled(targets, labelled)
        if labelled.ndim == 1 or not self._has_row_loss(task, outputs, clean):
            return Labels(clean, labelled, clean, labelled, weights)
        has_any, has_all = any_beyond(labelled, 1), ~any_beyond(~labelled, 1)
        partly_labelled = has_any & ~has_all
        if self._ignores_missing(task, outputs, targets, partly_labelled):
            return Labels(clean, labelled, filled(targets, has_any), has_any, weights)
        if not isinstance(task, ShippedTask):  # nothing says that a part of its row has a meaning by itself
            labelled = labelled & over(has_all, labelled)
        return Labels(clean, labelled, clean, has_all, weights, partly_labelled)

    def _has_row_loss(self, task: Task, outputs: Tensor, targets: Tensor) -> bool:
        if self.has_row_loss is None and is_shipped(task, "loss"):
            self.has_row_loss = False
        if self.has_row_loss is None:
            rows = [*range(len(targets)), 0]  # at least two, so that a loss cannot squeeze their axis away
            with _trial(task, outputs[0, rows], targets[rows]) as (copy, outputs, targets):
                self.has_row_loss = copy.loss(outputs, targets).shape[1:].numel() == 1
        return self.has_row_loss

    def _ignores_missing(self, task: Task, outputs: Tensor, targets: Tensor, rows: Tensor) -> bool:
        if task.takes_gaps is not None:
            self.ignores_missing = task.takes_gaps
        elif self.ignores_missing is None and rows.any():
            with _trial(task, outputs[0, rows], targets[rows]) as copies:
                fault = _fault_on_missing_labels(*copies)
            if fault is not None:
                raise ValueError(
                    f"The loss of the task {self.name!r} has one value per row, so it must ignore missing labels by "
                    f"itself, but {fault}. Return one value per entry, or set the task's takes_gaps = False to leave "
                    "out the partly labelled rows."
                )
            self.ignores_missing = True
        return bool(self.ignores_missing)


def filled(targets: Tensor, labelled: Tensor) -> Tensor:
    """The targets with zeros where not `labelled`. Unlike indexing this keeps the shapes, so a GPU need not wait."""
    has_channels = targets.ndim >= 4 and labelled.shape[1:] == targets.shape[2:]
    mask = labelled[:, None] if has_channels else labelled
    return targets.masked_fill(~(mask if mask.ndim == targets.ndim else over(mask, targets)), 0)


@contextmanager
def _trial(task: Task, outputs: Tensor, targets: Tensor) -> Iterator[tuple[Task, Tensor, Tensor]]:
    """Copies on the host, where a bad index raises an exception and does not crash a GPU."""
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        yield copied(task).cpu(), outputs.detach().cpu().clone(), targets.detach().cpu().clone()


def _fault_on_missing_labels(task: Task, outputs: Tensor, targets: Tensor) -> str | None:
    """How a loss per row breaks its contract on these partly labelled rows, if it does."""

    def loss_and_gradient(targets: Tensor) -> tuple[Tensor, Tensor]:
        loss = task.loss(outputs.requires_grad_(), targets).sum()
        return loss, torch.autograd.grad(loss, outputs)[0]

    failures = (RuntimeError, ValueError, IndexError, AssertionError)
    try:
        loss, gradient = loss_and_gradient(targets.clone())
    except failures as error:
        return f"on them it raised {error!r:.150}"
    if not (loss.isfinite() and gradient.isfinite().all()):
        return f"on them its {'gradient' if loss.isfinite() else 'value'} is not finite"
    if not len(marks := targets[task.is_missing(targets)]):
        return None
    try:
        _, gradient = loss_and_gradient(torch.full_like(targets, marks[0].item()))
    except failures:
        return None  # it is never given a row without any label
    learns_from_marks = gradient.isfinite().all() and gradient.any()
    return f"it takes the mark {marks[0].item()} for a label" if learns_from_marks else None
