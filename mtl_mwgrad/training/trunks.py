"""The trunks' part of a step: MWGraD's direction in as few backward passes as the step allows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Interaction
from mtl_mwgrad.flow.field import Field, weighted_sum
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.training.gradients import Particles
from mtl_mwgrad.training.ranks import Ranks


class TrunkPass(NamedTuple):
    """One forward pass of the trunks, ready to be differentiated."""

    trunks: Particles
    features: Tensor  # (m, B, F), with their graph
    cotangents: Tensor  # (K, m, B·F): each task's gradient at the features
    interaction: Interaction
    on_outputs: bool  # whether the entropy term is at the features, and must be pulled back like a loss
    loss_scale: Tensor | None

    def direction(self, weights: Tensor, scales: Tensor) -> Tensor:
        """Σ_k w_k v[k] (m, d) without forming any v[k]: the direction is linear in the scores."""
        mixing, entropy = self.interaction
        cotangent = weighted_sum(weights * scales, self.cotangents)
        if entropy is not None:
            entropy = weights.sum(-1, keepdim=True) * entropy
            if self.on_outputs and mixing is None:  # the entropy term joins the losses' backward pass
                return self._pull_back(cotangent + entropy)
        score = self._pull_back(cotangent)
        return Field(score[None], mixing, self._at_parameters(entropy)).velocities[0]

    def field(self, needs_scores: bool) -> Field:
        """Every task's velocities, at a backward pass each. Keeping the scores apart may take one more."""
        mixing, entropy = self.interaction
        if not needs_scores and self.on_outputs and mixing is None and entropy is not None:
            return Field(torch.stack([self._pull_back(cotangent + entropy) for cotangent in self.cotangents]))
        scores = torch.stack([self._pull_back(cotangent) for cotangent in self.cotangents])
        return Field(scores, mixing, self._at_parameters(entropy))

    def _at_parameters(self, entropy: Tensor | None) -> Tensor | None:
        return self._pull_back(entropy) if entropy is not None and self.on_outputs else entropy

    def _pull_back(self, cotangent: Tensor) -> Tensor:
        return self.trunks.pull_back(self.features, cotangent, self.loss_scale)


def interaction_of_outputs(flow: Flow, features: Tensor, ranks: Ranks) -> Interaction:
    """The interaction of the features (m, B, F) of the combined batch."""
    mixing, entropy = flow.interaction(features.detach().flatten(1), ranks.sum)
    # The ranks' shares of this term add up, whereas DDP will average them.
    return Interaction(_parting(mixing), None if entropy is None else entropy * ranks.size)


def interaction_of_parameters(flow: Flow, trunks: Particles) -> Interaction:
    mixing, entropy = flow.interaction(trunks.positions())
    return Interaction(_parting(mixing), entropy)


def _parting(mixing: Tensor | None) -> Tensor | None:
    """Copies of a pretrained trunk would share one direction for ever, so while they coincide each takes its own."""
    if mixing is None:
        return None
    return torch.where((mixing == mixing[0, 0]).all(), torch.diag(mixing.sum(1)), mixing)


class FieldAverage:
    """Averages the fields of one optimiser step over its batches and ranks, before a weight rule sees them."""

    def __init__(self) -> None:
        self.batches = 0
        self._sums: Sequence[Tensor | None] = ()

    def add(self, field: Field, counts: Tensor) -> None:
        parts = [field.scores, field.mixing, field.entropy, counts]
        if self.batches:
            parts = [None if a is None or b is None else a + b for a, b in zip(self._sums, parts, strict=True)]
        self._sums = parts
        self.batches += 1

    def result(self, ranks: Ranks) -> tuple[Field, list[int]]:
        """The mean field, and the tasks that had any label."""
        scores, mixing, entropy, counts = (None if part is None else part / self.batches for part in self._sums)
        assert scores is not None
        assert counts is not None
        field = Field(ranks.mean(scores), mixing, None if entropy is None else ranks.mean(entropy))
        return field, counts.nonzero().flatten().tolist()
