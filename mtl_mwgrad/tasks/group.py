"""Several tasks of one kind, computed as one."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.labels import LabelMasker, Labels
from mtl_mwgrad.tasks.own_loss import OwnLoss
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Task, over

#: Only tasks of exactly these classes run together. A subclass's methods are written for one task.
_MERGEABLE = (Classification, Binary, Regression)


class TaskGroup:
    """One task, or k of one kind whose outputs (m, B, k, ...) and targets (B, k, ...) have an axis for them."""

    def __init__(self, members: Mapping[str, Task], places: list[int]) -> None:
        self.names = list(members)
        self.members = list(members.values())
        #: The members' positions among all tasks.
        self.places = places
        self._merged: ShippedTask | None = None
        self._masker = LabelMasker(self.names[0])
        self._own_loss = OwnLoss(self.names[0])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def task(self) -> Task:
        """The task that computes for the whole group."""
        return self.members[0] if len(self) == 1 else self._merged_task()

    @property
    def has_linear_head(self) -> bool:
        return self.members[0].has_linear_head

    def refresh(self) -> None:
        """Call it when the members' state or device has changed."""
        self._merged = None

    def split(self, values: Tensor, axis: int) -> tuple[Tensor, ...]:
        """Each member's part of what `task` computed."""
        return (values,) if len(self) == 1 else values.unbind(axis)

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        """Put the task's name in front of any ValueError that is raised within."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"The task {self.names[0]!r} does not fit: {str(error).rstrip('.')}.") from error

    # A batch's targets

    def targets(self, given: Mapping[str, Tensor]) -> Tensor | None:
        """The members' targets as one tensor, with NaN for those that the batch leaves out, or None if it has none."""
        if len(self) == 1:
            return given.get(self.names[0])
        present = {name: given[name] for name in self.names if given.get(name) is not None}
        if not present:
            return None
        if len({targets.shape for targets in present.values()}) > 1:
            self.require_same_rows({name: len(targets) for name, targets in present.items()})
            aligned = self._shipped_members[0].aligned(list(present.values()))
            present = dict(zip(present, aligned, strict=True))
        columns = list(present.values())
        if len(present) < len(self):
            missing = torch.full_like(columns[0], torch.nan, dtype=widest_float(columns[0].device))
            columns = [present.get(name, missing) for name in self.names]
        return torch.stack(columns).transpose(0, 1).contiguous()

    def require_same_rows(self, rows: Mapping[str, int]) -> None:
        """`rows` holds each member's number of rows."""
        first, *others = rows.values()
        if any(count != first for count in others):
            counts = listed(f"{name!r} has {count}" for name, count in rows.items())
            raise ValueError(
                f"Tasks of one kind run as one, and these differ in their rows: {counts}. If that is meant, give each "
                "a head of its own, as in head=lambda width: nn.Linear(width, 1), so that they run apart."
            )

    def check(self, given: Mapping[str, Tensor]) -> None:
        """Raise a ValueError that names the task whose targets are wrong."""
        if len(self) > 1 and self._are_all_valid(given):
            return
        for name, task in zip(self.names, self.members, strict=True):
            targets = given.get(name)
            if targets is None:
                continue
            try:
                task.check_batch_targets(targets)
            except ValueError as error:
                raise ValueError(f"The targets of the task {name!r} are wrong: {error}.") from None

    def observe(self, targets: Tensor, reduce: Reduce, weights: Tensor | None = None) -> None:
        """Let the members measure their targets. `reduce` sums a tensor over the ranks."""
        self.task.observe_batch_targets(targets, reduce, weights)
        if len(self) > 1:
            states = self._merged_task().column_state().split(1)
            for member, state in zip(self._shipped_members, states, strict=True):
                member.set_column_state(state.clone())

    def labels(self, outputs: Tensor, targets: Tensor, weights: Tensor | None = None) -> Labels:
        """Which of the targets (B, ...) count, beside outputs (m, B, ...) and the rows' weights (B,)."""
        if outputs.shape[1] != len(targets):
            raise ValueError(
                f"The task {self.names[0]!r} has {len(targets)} rows of targets and {outputs.shape[1]} of outputs. "
                "Give it a target for each row, with the rows as the outputs' first axis."
            )
        if weights is not None:
            weights = weights.to(widest_float(weights.device))
        return self._masker(self.task, outputs, targets, weights)

    # Sums over a batch

    def totals(self, values: Tensor) -> Tensor:
        """Per member (k,), the sum of values (B, *E) or (B,)."""
        return values.reshape(-1, len(self)).sum(0)

    def label_counts(self, labels: Labels) -> Tensor:
        """Per member (k,), the number of labels. Where a user's task takes only whole rows, each row is one label."""
        counts_entries = isinstance(self.task, ShippedTask) or self.task.takes_gaps
        return self.totals(labels.labelled if counts_entries else labels.in_loss)

    def summed_losses(self, outputs: Tensor, labels: Labels) -> Tensor:
        """Per member (k,), the weighted loss of the outputs (m, B, ...), summed over the particles and the labels."""
        task = self.task
        if isinstance(task, ShippedTask) and task.has_default_loss:
            losses = _default_losses(task, outputs, labels)
        else:
            losses = self._own_loss(task, outputs, labels)
        losses = losses.masked_fill(~labels.in_loss, 0)
        if labels.weights is not None:
            losses = losses * over(labels.weights.to(losses.dtype), losses)
        return self.totals(losses)

    # A group of several tasks

    @property
    def _shipped_members(self) -> list[ShippedTask]:
        return cast(list[ShippedTask], self.members)

    def _merged_task(self) -> ShippedTask:
        if self._merged is None:
            self._merged = self._shipped_members[0].merged(self._shipped_members)
        return self._merged

    def _are_all_valid(self, given: Mapping[str, Tensor]) -> bool:
        """Check all members' targets at once, which is quick but cannot name a culprit."""
        try:
            targets = self.targets(given)
            if targets is not None:
                self.task.check_batch_targets(targets)
        except (ValueError, RuntimeError):
            return False
        return True


def _default_losses(task: ShippedTask, outputs: Tensor, labels: Labels) -> Tensor:
    """The losses (B, *E), summed over the particles. They hold entry by entry, so all particles go in at once."""
    m = len(outputs)
    targets = task.on_output_scale(labels.loss_targets, outputs)
    losses = task.loss(outputs.flatten(0, 1), targets.expand(m, *targets.shape).flatten(0, 1))
    return losses.reshape(m, *labels.in_loss.shape).sum(0)


def grouped(tasks: Mapping[str, Task], labels: Mapping[str, str] | None = None) -> list[TaskGroup]:
    """Put together the tasks that can run as one, unless their `labels` differ. Any other task stands alone."""
    labels = labels or {}
    places_by_key: dict[object, list[int]] = {}
    for place, (name, task) in enumerate(tasks.items()):
        key = _group_key(task)
        places_by_key.setdefault(place if key is None else (type(task), key, labels.get(name)), []).append(place)
    names = list(tasks)
    groups = []
    for places in places_by_key.values():
        members = {names[place]: tasks[names[place]] for place in places}
        groups.append(TaskGroup(members, places))
    return groups


def _group_key(task: Task) -> Hashable:
    """It is None for a task that runs by itself."""
    if isinstance(task, ShippedTask) and type(task) in _MERGEABLE and task.has_linear_head:
        return task.group_key()
    return None
