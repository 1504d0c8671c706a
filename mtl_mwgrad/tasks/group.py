"""k like tasks as one, and the one place where labels are masked and counted and losses summed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.gaps import Gaps, filled, try_gaps
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.shipped import ShippedTask, is_shipped
from mtl_mwgrad.tasks.task import Task, any_beyond, over


class Labels(NamedTuple):
    """A group's targets in one batch."""

    targets: Tensor  # as the loss takes them
    scored: Tensor  # (B, *E) or (B,): which of the loss's values count
    entries: Tensor  # (B, *E), or (B,) if a row is all or nothing: which labels are used
    dropped: Tensor | None = None  # (): rows that have labels and are left out

    def rows(self, chosen: Tensor | slice) -> "Labels":
        return Labels(self.targets[chosen], self.scored[chosen], self.entries[chosen])


class TaskGroup:
    """One task, or k like ones whose outputs (m, B, k, ...) and targets (B, k, ...) have an axis for them."""

    def __init__(self, members: Mapping[str, Task], places: list[int]) -> None:
        self.names, self.members = list(members), list(members.values())
        #: The members' positions among all tasks.
        self.places = places
        self._merged: Task | None = None
        self._gaps: Gaps | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def task(self) -> Any:
        """The task that computes for the whole group."""
        first: Any = self.members[0]
        if self._merged is None:
            self._merged = first if len(self) == 1 else first.merged(self.members)
        return self._merged

    @property
    def has_linear_head(self) -> bool:
        return isinstance(first := self.members[0], ShippedTask) and first.has_linear_head

    def refresh(self) -> None:
        """Call it when the members' state or device has changed."""
        self._merged = None

    def split(self, values: Tensor, axis: int) -> tuple[Tensor, ...]:
        """Each member's part of what `task` computed."""
        return (values,) if len(self) == 1 else values.unbind(axis)

    def targets(self, given: Mapping[str, Tensor]) -> Tensor | None:
        """The members' targets as one tensor, with gaps for those that the batch leaves out; None if that is all."""
        found = [given.get(name) for name in self.names]
        present = [own for own in found if own is not None]
        if len(self) == 1 or not present:
            return found[0]
        if len({own.shape for own in present}) > 1:
            present = self.members[0].aligned(present)  # type: ignore[operator]
        if len(present) < len(found):
            first, rest = present[0], iter(present)
            gaps = torch.full_like(first, torch.nan, dtype=widest_float(first.device))
            present = [gaps if own is None else next(rest) for own in found]
        return torch.stack(present).transpose(0, 1).contiguous()

    def check(self, given: Mapping[str, Tensor]) -> None:
        """Raise a ValueError that names the task whose targets are wrong."""
        try:
            if len(self) > 1 and (targets := self.targets(given)) is not None:
                self.task.check_labels(targets)
                return
        except (ValueError, RuntimeError):
            pass  # the loop finds the culprit
        for name, task in zip(self.names, self.members, strict=True):
            if (own := given.get(name)) is None:
                continue
            takes_all = isinstance(task, ShippedTask) and is_shipped(type(task).check_labels)
            try:
                task.check_labels(own if takes_all else own[task.labelled(own)])
            except ValueError as error:
                raise ValueError(f"The targets of the task {name!r} are wrong: {error}.") from None

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"The task {self.names[0]!r} does not fit: {str(error).rstrip('.')}.") from error

    def labels(self, outputs: Tensor, targets: Tensor) -> Labels:
        task = self.task
        entries = task.labelled_entries(targets)
        if self._gaps is None:
            is_plain = entries.ndim == 1 or is_shipped(type(task).loss)
            self._gaps = Gaps.MASKED if is_plain else try_gaps(task, outputs[0, :1], targets[:1])
        if self._gaps is Gaps.MASKED:
            return Labels(filled(targets, entries), entries, entries)
        rows = any_beyond(entries, 1)
        if self._gaps is Gaps.PASSED_ON:
            return Labels(filled(targets, rows), rows, entries)
        whole = ~any_beyond(~entries, 1)
        return Labels(filled(targets, whole), whole, whole, (rows & ~whole).sum())

    def counts(self, mask: Tensor) -> Tensor:
        """Per member (k,), how many of the entries or rows `mask` marks."""
        return mask.reshape(-1, len(self)).sum(0)

    def summed_losses(self, outputs: Tensor, labels: Labels) -> Tensor:
        """Per member (k,), the loss of the outputs (m, B, ...), summed over the particles and the labels."""
        m, (targets, scored) = len(outputs), labels[:2]
        if len(self) == 1 and outputs.requires_grad:  # a user's loss may have a NaN gradient at a filled gap
            mask = scored if scored.shape == outputs.shape[1:] else any_beyond(scored, 1)
            outputs = torch.where(over(mask, outputs[0]), outputs, outputs.detach())
        losses = self.task.loss(outputs.flatten(0, 1), targets.expand(m, *targets.shape).flatten(0, 1))
        if losses.shape[:1] != (m * len(scored),) or losses.numel() != m * scored.numel():
            raise ValueError(
                f"The loss of the task {self.names[0]!r} must have one value per row or per entry, and has shape "
                f"{tuple(losses.shape)} for targets of shape {(m * len(targets), *targets.shape[1:])}. Use "
                "reduction='none'."
            )
        return losses.reshape(m, *scored.shape).sum(0).masked_fill(~scored, 0).reshape(-1, len(self)).sum(0)

    def observe(self, targets: Tensor, reduce: Reduce) -> None:
        self.task.observe(targets, reduce)
        if len(self) > 1:
            for member, state in zip(self.members, self.task.column_state().split(1), strict=True):
                member.set_column_state(state.clone())  # type: ignore[operator]


def grouped(tasks: Mapping[str, Task]) -> list[TaskGroup]:
    """A subclass runs by itself, as its methods are written for one task."""
    places: dict[Any, list[int]] = {}
    for place, task in enumerate(tasks.values()):
        group_key = task.group_key() if _can_merge(task) else None  # type: ignore[operator]
        places.setdefault(place if group_key is None else (type(task), group_key), []).append(place)
    items = list(tasks.items())
    return [TaskGroup(dict(items[place] for place in own), own) for own in places.values()]


def _can_merge(task: Task) -> bool:
    return type(task) in (Classification, Binary, Regression) and bool(task.has_linear_head)
