"""The losses that a user adds to the tasks' own. Each sees one particle's outputs, and the batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.copies import private_copy
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import Loss
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ensemble.answers import GroupOutputs, TrunkPass
from mtl_mwgrad.step.ensemble.input_derivatives import RefusingInputDerivatives


class AddedLoss(NamedTuple):
    """One loss on one part of a batch."""

    values: Tensor  # (m,), each particle's
    rows: int  # what the part counts for among other parts, batches and ranks


class FurtherLosses(NamedTuple):
    """What all of them come to in a batch. The lists are empty if the model has none."""

    sums: list[Tensor]  # per loss (1,), summed over the particles and the rows
    rows: list[int]  # per loss
    outputs: list[list[Tensor]]  # per part and group of tasks, whether it has labels or not
    reached: set[str]  # the tasks whose outputs some loss depends on

    def outputs_of(self, group: int) -> list[Tensor]:
        return [of_part[group] for of_part in self.outputs]


class _Outputs(dict[str, Tensor]):
    """One particle's outputs by task name. It notes which of them a loss looks up."""

    def __init__(self, outputs: Mapping[str, Tensor]) -> None:
        super().__init__(outputs)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Tensor:
        self.read.add(name)
        return super().__getitem__(name)


def further_losses(
    ensemble: Ensemble, batch: TrunkPass, answers: list[list[GroupOutputs]], like: Tensor
) -> FurtherLosses:
    """`answers` are each group's outputs on the parts with its labels. The sums get the dtype and device of `like`."""
    if not ensemble.losses:
        return FurtherLosses([], [], [], set())
    sums = {name: like.new_zeros(1) for name in ensemble.losses}
    rows = dict.fromkeys(ensemble.losses, 0)
    outputs = []
    reached: set[str] = set()
    for place, (part, features) in enumerate(zip(batch.parts, batch.features, strict=True)):
        known = {
            index: answer.outputs
            for index, of_group in enumerate(answers)
            for answer in of_group
            if answer.part == place
        }
        outputs.append(every_groups_outputs(ensemble, features, part, known))
        by_task = ensemble.by_task(outputs[-1])
        for name, loss in added_losses(ensemble, by_task, part).items():
            sums[name] = sums[name] + loss.rows * loss.values.sum().to(like.dtype)
            rows[name] += loss.rows
            reached |= _used_outputs(loss.values, by_task)
    return FurtherLosses(list(sums.values()), list(rows.values()), outputs, reached)


def every_groups_outputs(ensemble: Ensemble, features: object, part: Part, known: Mapping[int, Tensor]) -> list[Tensor]:
    """`known` holds, by their index, the outputs of the groups that have run already."""
    return [
        known[index] if index in known else ensemble.head_outputs(index, features, part.inputs)
        for index in range(len(ensemble.groups))
    ]


def added_losses(ensemble: Ensemble, outputs: Mapping[str, Tensor], part: Part) -> dict[str, AddedLoss]:
    """The losses of the `outputs` (m, B, ...).

    A loss that returns None for a particle counts as 0 there. If it does so for all, it is left out. A loss has as
    many rows as the longest of the outputs that it reads.
    """
    batch = (part.inputs, part.targets) if part.weights is None else tuple(part)
    particles = [dict(zip(outputs, own, strict=True)) for own in zip(*outputs.values(), strict=True)]
    losses = {}
    for name, loss in ensemble.losses.items():
        shown = [_Outputs(private_copy(own)) for own in particles]
        values = [_value_of(name, loss, own, private_copy(batch)) for own in shown]
        given = [value for value in values if value is not None]
        if not given:
            continue
        _require_one_number(name, given[0])
        stacked = torch.stack([given[0].new_zeros(()) if value is None else value.sum() for value in values])
        read = {task for own in shown for task in own.read if task in outputs}
        losses[name] = AddedLoss(stacked, rows=max(outputs[task].shape[1] for task in read or outputs))
    return losses


def _value_of(name: str, loss: Loss, outputs: _Outputs, batch: tuple[object, ...]) -> Any:
    with RefusingInputDerivatives(name, outputs, inputs=batch[0]):
        return loss(outputs, batch)


def _require_one_number(name: str, value: object) -> None:
    if isinstance(value, Tensor) and value.numel() == 1:
        return
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"{value!r:.40}"
    raise ValueError(f"The loss {name!r} must return a tensor of one number, and gave {found}. Take its mean.")


def _used_outputs(loss: Tensor, outputs: Mapping[str, Tensor]) -> set[str]:
    """The names of the `outputs` that `loss` depends on."""
    candidates = {name: tensor for name, tensor in outputs.items() if tensor.requires_grad}
    if not (candidates and loss.requires_grad):
        return set()
    found = torch.autograd.grad(loss.sum(), list(candidates.values()), retain_graph=True, allow_unused=True)
    return {name for name, gradient in zip(candidates, found, strict=True) if gradient is not None}
