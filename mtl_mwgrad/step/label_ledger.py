"""Counts each task's labels during a fit. A task measures its targets in the first epoch in which it has any."""

import warnings
from itertools import compress

import torch
from torch import Tensor

from mtl_mwgrad.checks import quoted
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Task


class LabelLedger:
    """`first_epochs` holds, per task, the first epoch in which it had a label. Without it the fit is a new one."""

    def __init__(self, ensemble: Ensemble, ranks: Ranks, first_epochs: dict[str, int] | None, warns: bool) -> None:
        self.ensemble, self.ranks, self._first_epochs = ensemble, ranks, dict(first_epochs or {})
        self._observers = [group for group in ensemble.groups if _observes(group.members[0])]
        self._counts: Tensor | None = None
        self._epoch, self._warns, self._saw_epoch_start = 0, warns, False
        self._warned_about: set[str] = set()
        if first_epochs is None:
            for task in ensemble.task_list:
                if isinstance(task, ShippedTask):
                    task.begin_fit()
            ensemble.refresh()

    def observe(self, parts: list[Part], epoch: int, device: torch.device) -> None:
        for group in self._observers:
            names = [name for name in group.names if self._first_epochs.get(name, epoch) == epoch]
            for part in parts if names else ():
                targets = group.targets({name: part.targets[name] for name in names if name in part.targets})
                self._show(group, targets, part.weights, device)

    def add(self, counts: Tensor, reached: set[str], epoch: int) -> None:
        """`counts` (2, K) are a batch's labels and its rows that were left out. The `reached` tasks need no labels."""
        self._warned_about |= reached
        self.ensemble.is_fitted = True
        if self.ensemble.untrained:
            self.ensemble.untrained -= {*compress(self.ensemble.names, counts[0].tolist()), *reached}
        self._counts, self._epoch = counts if self._counts is None else self._counts + counts, epoch

    def first_epochs(self) -> dict[str, int]:
        labels = [] if self._counts is None else self._counts[0].tolist()
        return dict.fromkeys(compress(self.ensemble.names, labels), self._epoch) | self._first_epochs

    def open_epoch(self) -> None:
        """A fit that resumes within an epoch skips this call, so the part that it sees causes no warning."""
        self.close_epoch()
        self._saw_epoch_start = True

    def close_epoch(self) -> None:
        warns = self._warns and self._saw_epoch_start
        if self._counts is None:
            return
        self._first_epochs, counts, self._counts = self.first_epochs(), self._counts.tolist(), None
        every_row = zip(self.ensemble.objectives, *counts, strict=True)
        rows = [row for row in every_row if warns and row[0] not in self._warned_about]
        for name, used, left_out in (row for row in rows if row[2]):
            warnings.warn(
                f"The task {name!r} lost {left_out:,} of its {used + left_out:,} labelled rows in epoch {self._epoch}: "
                "its loss cannot take their missing labels. Let it return a loss per entry.",
                stacklevel=1,
            )
        if unlabelled := [name for name, used, _ in rows if not used]:
            warnings.warn(
                f"The task {quoted(unlabelled)} saw no label in epoch {self._epoch}, and learnt nothing from it. "
                "Check its targets, or leave the task out.",
                stacklevel=1,
            )
        self._warned_about |= {name for name, used, left_out in rows if left_out or not used}

    def _show(self, group: TaskGroup, targets: Tensor | None, weights: Tensor | None, device: torch.device) -> None:
        # If any rank has targets, all must take part in the task's sums.
        is_anywhere = targets is not None
        if self.ranks.size > 1:
            is_anywhere = bool(self.ranks.sum(torch.full((), int(is_anywhere), device=device)))
        if targets is not None:
            group.observe(targets, self.ranks.sum, weights)
        elif is_anywhere:
            group.observe(torch.empty(0, device=device), self.ranks.sum)


def _observes(task: Task) -> bool:
    if isinstance(task, ShippedTask) and is_shipped(task, "observe"):
        return task.measures_targets
    return type(task).observe is not Task.observe
