"""The heads' outputs on the labelled parts of a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.labels import Labels


class TrunkPass(NamedTuple):
    """A batch that has gone through the trunks."""

    parts: list[Part]
    features: list[Any]  # per part, whatever the trunks return, with the particles as each tensor's first axis


class GroupOutputs(NamedTuple):
    """A group's outputs on one part of the batch."""

    part: int
    outputs: Tensor  # (m, B, ...), with their graph as far back as the features
    labels: Labels
    inputs: object  # the part's inputs, for their padding mask

    def detached(self) -> "GroupOutputs":
        """A decoder's graph can be as large as a trunk's, and must be gone before the trunks go backward."""
        return self._replace(outputs=self.outputs.detach())


def labelled_outputs(ensemble: Ensemble, index: int, batch: TrunkPass) -> list[GroupOutputs]:
    """The outputs of one group of tasks, on each part that has targets for it."""
    group = ensemble.groups[index]
    answers = []
    for place, (part, features) in enumerate(zip(batch.parts, batch.features, strict=True)):
        targets = group.targets(part.targets)
        if targets is not None:
            outputs = ensemble.head_outputs(index, features, part.inputs, targets)
            labels = group.labels(outputs, targets, part.weights)
            answers.append(GroupOutputs(place, outputs, labels, part.inputs))
    return answers


def label_totals(
    groups: Sequence[TaskGroup], answers: list[list[GroupOutputs]], further_rows: list[int], device: torch.device
) -> list[Tensor]:
    """A tensor (3, k) for each group, and one (3, 1) for each further loss, so that the ranks can sum them at once.

    Its rows are the labels, the partly labelled rows that were left out, and the labels' total weight.
    """
    totals = [_group_totals(group, of_group, device) for group, of_group in zip(groups, answers, strict=True)]
    return totals + [torch.tensor([[rows], [0], [rows]]).to(totals[0]) for rows in further_rows]


def _group_totals(group: TaskGroup, answers: list[GroupOutputs], device: torch.device) -> Tensor:
    counts = left_out = weights = torch.zeros(len(group), dtype=widest_float(device), device=device)
    for answer in answers:
        labels = answer.labels
        count = group.totals(labels.in_loss)
        counts = counts + count
        weights = weights + (count if labels.weights is None else group.totals(labels.weighted(labels.in_loss)))
        if labels.left_out is not None:
            left_out = left_out + labels.left_out.sum()
    return torch.stack([counts, left_out, weights])
