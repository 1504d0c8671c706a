"""Several tasks of one kind, computed as one."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.labels import LabelMasker, Labels, filled
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Task, any_beyond, over


class TaskGroup:
    """One task, or k of one kind whose outputs (m, B, k, ...) and targets (B, k, ...) have an axis for them."""

    #: What the first batches showed of a regression's subclass with a loss of its own.
    _is_standardised: bool | None = None
    _trains_variance = False

    def __init__(self, members: Mapping[str, Task], places: list[int]) -> None:
        self.names, self.members = list(members), list(members.values())
        #: The members' positions among all tasks.
        self.places = places
        self._merged: Task | None = None
        self._masker = LabelMasker(self.names[0])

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
        """The members' targets as one tensor, with NaN for those that the batch leaves out; None if it has none."""
        found = [given.get(name) for name in self.names]
        present = [targets for targets in found if targets is not None]
        if len(self) == 1 or not present:
            return found[0]
        if len({targets.shape for targets in present}) > 1:
            self.require_same_rows({name: len(given[name]) for name in self.names if name in given})
            first_member: Any = self.members[0]
            present = first_member.aligned(present)
        if len(present) < len(found):
            first, rest = present[0], iter(present)
            missing = torch.full_like(first, torch.nan, dtype=widest_float(first.device))
            present = [missing if targets is None else next(rest) for targets in found]
        return torch.stack(present).transpose(0, 1).contiguous()

    def require_same_rows(self, rows: Mapping[str, int]) -> None:
        first, *others = rows.values()
        if any(count != first for count in others):
            counts = listed(f"{name!r} has {count}" for name, count in rows.items())
            raise ValueError(
                f"Tasks of one kind run as one, and these differ in their rows: {counts}. If that is meant, give each "
                "a head of its own, as in head=lambda width: nn.Linear(width, 1), so that they run apart."
            )

    def check(self, given: Mapping[str, Tensor]) -> None:
        """Raise a ValueError that names the task whose targets are wrong."""
        try:
            if len(self) > 1 and (targets := self.targets(given)) is not None:
                self.task.check_labels(targets)
                return
        except (ValueError, RuntimeError):
            pass  # the loop finds the culprit
        for name, task in zip(self.names, self.members, strict=True):
            if (targets := given.get(name)) is None:
                continue
            takes_all = isinstance(task, ShippedTask) and is_shipped(task, "check_labels")
            try:
                task.check_labels(targets if takes_all else targets[task.labelled(targets)])
            except ValueError as error:
                raise ValueError(f"The targets of the task {name!r} are wrong: {error}.") from None

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"The task {self.names[0]!r} does not fit: {str(error).rstrip('.')}.") from error

    def labels(self, outputs: Tensor, targets: Tensor, weights: Tensor | None = None) -> Labels:
        if (rows := outputs.shape[1]) != len(targets):
            found = f"The task {self.names[0]!r} has {len(targets)} rows of targets and {rows} of outputs."
            raise ValueError(f"{found} Give it a target for each row, with the rows as the outputs' first axis.")
        weights = None if weights is None else weights.to(widest_float(weights.device))
        return self._masker(self.task, outputs, targets, weights)

    @property
    def counts_entries(self) -> bool:
        """Whether each entry is a label. A user's task with a loss per row has one per row, unless it can split it."""
        masker = self._masker
        return isinstance(self.task, ShippedTask) or masker.has_row_loss is False or bool(masker.ignores_missing)

    def totals(self, values: Tensor) -> Tensor:
        """Per member (k,), the sum of values (B, *E) or (B,)."""
        return values.reshape(-1, len(self)).sum(0)

    def summed_losses(self, outputs: Tensor, labels: Labels) -> Tensor:
        """Per member (k,), the weighted loss of the outputs (m, B, ...), summed over the particles and the labels."""
        m, in_loss = len(outputs), labels.in_loss
        if is_shipped(self.task, "loss"):  # it holds entry by entry, so all particles can go in at once
            targets = labels.loss_targets
            if isinstance(self.task, Regression):
                targets = self.task.on_output_scale(targets, outputs)
            losses = self.task.loss(outputs.flatten(0, 1), targets.expand(m, *targets.shape).flatten(0, 1))
            losses = losses.reshape(m, *in_loss.shape).sum(0)
        elif isinstance(self.task, Regression):
            losses = self._own_regression_losses(outputs, labels)
        else:
            losses = self._own_losses(outputs, labels)
        losses = losses.masked_fill(~in_loss, 0)
        if labels.weights is not None:
            losses = losses * over(labels.weights.to(losses.dtype), losses)
        return self.totals(losses)

    def _own_regression_losses(self, outputs: Tensor, labels: Labels) -> Tensor:
        """A subclass's loss gets its targets on the scale of the outputs, and need not train the variance."""
        task = self.task
        if self._is_standardised is None:
            self._is_standardised = task.predicts_through_scale(outputs)
        if not self._is_standardised:
            return self._own_losses(outputs, labels)
        targets = task.on_output_scale(labels.loss_targets, outputs)
        if not labels.loss_sees_missing:
            targets = filled(targets, labels.labelled)
        losses = self._own_losses(outputs, labels._replace(loss_targets=targets))
        if not (losses.requires_grad and is_shipped(task, "make_head") and labels.in_loss.any()):
            return losses
        if not self._trains_variance:
            (gradient,) = torch.autograd.grad(losses.sum(), outputs, retain_graph=True)
            self._trains_variance = bool(gradient[..., 1].any())
        if self._trains_variance:
            return losses
        errors = outputs[..., 0].detach() - targets.nan_to_num().reshape(outputs.shape[1:-1])
        term = task.variance_term(outputs, errors).sum(0)
        term = term.masked_fill(~over(labels.labelled, term), 0)
        return losses + term.reshape(*losses.shape, -1).mean(-1)

    def _own_losses(self, outputs: Tensor, labels: Labels) -> Tensor:
        """A user's loss may compare rows, so it gets one particle's at a time, and only those that have a label."""
        rows = any_beyond(labels.in_loss, 1).nonzero()[:, 0]
        outputs, targets, in_loss = outputs[:, rows], labels.loss_targets[rows], labels.in_loss[rows]
        if in_loss.shape == outputs.shape[1:]:  # it may have a NaN gradient where a label is missing
            outputs = torch.where(in_loss, outputs, outputs.detach())
        if not len(rows):
            return outputs.sum().expand(labels.in_loss.shape)
        losses = torch.stack([self.task.loss(own.clone(), targets.clone()) for own in outputs]).sum(0)
        if losses.numel() == 1:  # each label has the batch's value
            if labels.weights is not None and (labels.weights[rows] != labels.weights[rows[0]]).any():
                raise ValueError(
                    f"The loss of the task {self.names[0]!r} is one value per batch, so it cannot apply the rows' "
                    "weights. Return one value per row, or leave the weights out."
                )
            return losses.reshape(()).expand(labels.in_loss.shape)
        if losses.numel() != in_loss.numel() or len(rows) not in (1, len(losses)):
            raise ValueError(
                f"The loss of the task {self.names[0]!r} must have one value per entry, per row or per batch, and has "
                f"shape {tuple(losses.shape)} for targets of shape {tuple(targets.shape)}."
            )
        return losses.new_zeros(labels.in_loss.shape).index_copy(0, rows, losses.reshape(in_loss.shape))

    def observe(self, targets: Tensor, reduce: Reduce, weights: Tensor | None = None) -> None:
        if weights is not None and is_shipped(self.task, "observe"):
            self.task.observe(targets, reduce, weights)
        else:
            self.task.observe(targets if is_shipped(self.task, "observe") else targets.clone(), reduce)
        members: list[Any] = self.members
        if len(self) > 1:
            for member, state in zip(members, self.task.column_state().split(1), strict=True):
                member.set_column_state(state.clone())


def grouped(tasks: Mapping[str, Task]) -> list[TaskGroup]:
    places: dict[Any, list[int]] = {}
    for place, task in enumerate(tasks.values()):
        key = _group_key(task)
        places.setdefault(place if key is None else (type(task), key), []).append(place)
    items = list(tasks.items())
    return [TaskGroup(dict(items[place] for place in group), group) for group in places.values()]


def _group_key(task: Any) -> Hashable:
    """None for a task that runs by itself. A subclass does, as its methods are written for one task."""
    can_merge = type(task) in (Classification, Binary, Regression) and task.has_linear_head
    return task.group_key() if can_merge else None
