"""The losses that a user adds to the tasks' own. Each sees one particle's outputs, and the batch."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.structures import map_tensors


def added_losses(ensemble: Ensemble, outputs: Mapping[str, Tensor], part: Part, rows: int) -> dict[str, Tensor]:
    """Each particle's loss (m,) on the first `rows`, from `outputs` (m, B, ...). None is 0, unless all give it."""
    batch: Any = part[:2] if part.weights is None else tuple(part)
    if rows < (size := next(iter(outputs.values())).shape[1]):
        batch = map_tensors(lambda tensor: tensor[:rows] if tensor.shape[:1] == (size,) else tensor, batch)
    each = [dict(zip(outputs, own, strict=True)) for own in zip(*(o[:, :rows] for o in outputs.values()), strict=True)]
    losses = {}
    for name, loss in ensemble.losses.items():
        values = [loss(dict(own), batch) for own in each]
        if (given := next((value for value in values if value is not None), None)) is None:
            continue
        if not isinstance(given, Tensor) or given.numel() != 1:
            found = f"shape {tuple(given.shape)}" if isinstance(given, Tensor) else f"{given!r:.40}"
            raise ValueError(f"The loss {name!r} must return a tensor of one number, and gave {found}. Take its mean.")
        losses[name] = torch.stack([given.new_zeros(()) if value is None else value.sum() for value in values])
    return losses


def every_groups_outputs(ensemble: Ensemble, features: Any, part: Part, known: Mapping[int, Tensor]) -> list[Tensor]:
    """`known` holds those of the groups that have targets, which have run already."""
    indices = range(len(ensemble.groups))
    return [known[i] if i in known else ensemble.head_outputs(i, features, part.inputs) for i in indices]
