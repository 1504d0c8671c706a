"""Which tasks have had labels in a fit: those that have had none yet still observe their targets."""

import warnings

import torch
from torch import Tensor

from mtl_mwgrad.checks import quoted
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.shipped import ShippedTask, is_shipped
from mtl_mwgrad.tasks.task import Task


class LabelLedger:
    """`first_epochs` holds, per task, the first epoch in which it had a label. Without it the fit is a new one."""

    def __init__(self, ensemble: Ensemble, ranks: Ranks, first_epochs: dict[str, int] | None, warns: bool) -> None:
        self.ensemble, self.ranks, self._first_epochs = ensemble, ranks, dict(first_epochs or {})
        self._observers = [group for group in ensemble.groups if _observes(group.members[0])]
        self._counts: Tensor | None = None
        self._epoch, self._warns, self._is_whole = 0, warns, False
        self._told: set[str] = set()
        if first_epochs is None:
            for task in ensemble.task_list:
                if isinstance(task, ShippedTask):
                    task.forget_targets()
            ensemble.refresh()

    def observe(self, parts: list[Part], epoch: int, device: torch.device) -> None:
        for group in self._observers:
            names = [name for name in group.names if self._first_epochs.get(name, epoch) == epoch]
            for part in parts if names else ():
                self._show(group, group.targets({n: part.targets[n] for n in names if n in part.targets}), device)

    def add(self, counts: Tensor, epoch: int) -> None:
        """`counts` (2, K) are a batch's labels, and its rows that were left out."""
        self._counts, self._epoch = counts if self._counts is None else self._counts + counts, epoch

    def first_epochs(self) -> dict[str, int]:
        labels = [] if self._counts is None else self._counts[0].tolist()
        return {
            name: self._epoch for name, own in zip(self.ensemble.names, labels, strict=False) if own
        } | self._first_epochs

    def open_epoch(self) -> None:
        """A fit that is resumed within an epoch does not call it, and cannot tell what that epoch lacked."""
        self.close_epoch()
        self._is_whole = True

    def close_epoch(self) -> None:
        warns = self._warns and self._is_whole
        if self._counts is None:
            return
        self._first_epochs, counts, self._counts = self.first_epochs(), self._counts.tolist(), None
        rows = [row for row in zip(self.ensemble.names, *counts, strict=True) if warns and row[0] not in self._told]
        for name, used, dropped in (row for row in rows if row[2]):
            warnings.warn(
                f"The task {name!r} lost {dropped:,} of its {used + dropped:,} labelled rows in epoch {self._epoch}: "
                "they have gaps, which its loss cannot take. Let it return a loss per entry, or set its `takes_gaps`.",
                stacklevel=1,
            )
        if unlabelled := [name for name, used, _ in rows if not used]:
            warnings.warn(
                f"The task {quoted(unlabelled)} saw no label in epoch {self._epoch}, and learnt nothing from it. "
                "Check its targets, or leave the task out.",
                stacklevel=1,
            )
        self._told |= {name for name, used, dropped in rows if dropped or not used}

    def _show(self, group: TaskGroup, targets: Tensor | None, device: torch.device) -> None:
        # If any rank has targets, all must take part in the task's sums.
        is_anywhere = targets is not None
        if self.ranks.size > 1:
            is_anywhere = bool(self.ranks.sum(torch.full((), int(is_anywhere), device=device)))
        if is_anywhere:
            group.observe(torch.empty(0, device=device) if targets is None else targets, self.ranks.sum)


def _observes(task: Task) -> bool:
    if isinstance(task, ShippedTask) and is_shipped(type(task).observe):
        return task.measures_targets
    return type(task).observe is not Task.observe
