"""The losses that a user adds to the tasks' own. Each sees one particle's outputs, and the batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.copies import private_copy
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import Part


class AddedLoss(NamedTuple):
    values: Tensor  # (m,), each particle's
    rows: int  # what the batch counts for among other batches and ranks


class _Outputs(dict[str, Tensor]):
    """One particle's outputs by task name. It notes which of them a loss looks up."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Tensor:
        self.read.add(name)
        return super().__getitem__(name)


def added_losses(ensemble: Ensemble, outputs: Mapping[str, Tensor], part: Part) -> dict[str, AddedLoss]:
    """The losses of the `outputs` (m, B, ...). None is 0, unless all particles give it.

    A loss has as many rows as the longest of the outputs that it reads.
    """
    batch: Any = part[:2] if part.weights is None else tuple(part)
    particles = [dict(zip(outputs, own, strict=True)) for own in zip(*outputs.values(), strict=True)]
    losses = {}
    for name, loss in ensemble.losses.items():
        each = [_Outputs(private_copy(own)) for own in particles]
        values = [loss(own, private_copy(batch)) for own in each]
        if (given := next((value for value in values if value is not None), None)) is None:
            continue
        if not isinstance(given, Tensor) or given.numel() != 1:
            found = f"shape {tuple(given.shape)}" if isinstance(given, Tensor) else f"{given!r:.40}"
            raise ValueError(f"The loss {name!r} must return a tensor of one number, and gave {found}. Take its mean.")
        read = {task for own in each for task in own.read if task in outputs} or outputs.keys()
        stacked = torch.stack([given.new_zeros(()) if value is None else value.sum() for value in values])
        losses[name] = AddedLoss(stacked, max(outputs[task].shape[1] for task in read))
    return losses


def every_groups_outputs(ensemble: Ensemble, features: Any, part: Part, known: Mapping[int, Tensor]) -> list[Tensor]:
    """`known` holds those of the groups that have targets, which have run already."""
    indices = range(len(ensemble.groups))
    return [known[i] if i in known else ensemble.head_outputs(i, features, part.inputs) for i in indices]
