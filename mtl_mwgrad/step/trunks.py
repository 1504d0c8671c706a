"""The trunks' part of a step: MWGraD's direction in as few backward passes as the step allows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import Interaction
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.step.feature_scores import FeatureScores
from mtl_mwgrad.step.gradients import Directions, Particles, cut_up, from_columns, gradients, joined


class TrunkPass(NamedTuple):
    """One forward pass of the backbone and the trunks, ready to be differentiated."""

    own: Particles
    common: list[nn.Parameter]  # their score is the mean of the particles' gradients
    features: list[Tensor]  # per part of the batch, with their graph
    scores: FeatureScores
    interaction: Interaction
    on_outputs: bool  # whether the entropy term is at the features, and must be pulled back like a loss
    loss_scale: Tensor | None  # keeps float16 gradients from underflowing

    def directions(self, weights: Tensor, scales: Tensor) -> Directions:
        """Σ_k w_k v[k] without forming any v[k]: the direction is linear in the scores."""
        mixing, entropy = self.interaction
        cotangent = self.scores.weighted(weights * scales)
        joins = entropy is not None and self.on_outputs  # the entropy term joins the losses' backward pass
        total = weights.sum(-1, keepdim=True)
        at_own, at_common = self._pull_back(cotangent.addcmul_(total, entropy) if joins else cotangent)  # type: ignore[arg-type]
        common = list(zip(self.common, at_common, strict=True))
        if not self.own.dim or (mixing is None and (joins or entropy is None)):
            return list(zip(self.own.parameters, at_own, strict=True)) + common
        score, entropy = self.own.flatten(at_own), None if entropy is None else total * entropy
        if entropy is not None and joins:  # it must not be mixed; this pass stops short of the backbone
            entropy = self.own.flatten(self._pull_back(entropy, with_common=False)[0])
            score = score - entropy
        return self.own.directions(Field(score[None], mixing, entropy).velocities[0]) + common

    def field(self, needs_scores: bool) -> Field:
        """Every task's velocities, at a backward pass each. Keeping the scores apart may take one more."""
        mixing, entropy = self.interaction
        own_entropy, common_entropy = entropy, None
        if entropy is not None and self.on_outputs:
            if not needs_scores and mixing is None:
                own, common = self.scores.mapped(lambda score: self._flat(score + entropy))
                return Field(own, common=Field(common) if self.common else None)
            own_entropy, common_entropy = self._flat(entropy)
        own, common = self.scores.mapped(self._flat)
        return Field(own, mixing, own_entropy, Field(common, None, common_entropy) if self.common else None)

    def along(self, field: Field, weights: Tensor) -> Directions:
        """The directions, from a field at the parameters."""
        own = self.own.directions(field.direction(weights)) if self.own.dim else []
        return own + ([] if field.common is None else cut_up(field.common.direction(weights), self.common))

    def at_rest(self) -> Directions:
        return [(parameter, parameter.new_zeros(()).expand_as(parameter)) for parameter in self._parameters(True)]

    def _flat(self, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient at the particles' own parameters (m, d), and at the common ones (1, D)."""
        own, common = self._pull_back(cotangent)
        return (
            self.own.flatten(own) if own else cotangent[:, :0],
            joined(common)[None] if common else cotangent[:1, :0],
        )

    def _pull_back(self, cotangent: Tensor, with_common: bool = True) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """One backward pass. An overflow comes out as non-finite values."""
        # The mean over the particles is taken at the features, which are far fewer than a backbone's parameters.
        count, divisor = len(self.own.parameters), len(cotangent) if self.common else 1
        if self.loss_scale is not None:
            cotangent = cotangent * self.loss_scale
        cotangents = from_columns(cotangent / divisor if divisor > 1 else cotangent, self.features)
        found = gradients(self.features, self._parameters(with_common), cotangents)
        if self.loss_scale is not None:
            found = [gradient / self.loss_scale for gradient in found]
        return torch._foreach_mul(list(found[:count]), divisor) if count and divisor > 1 else found[:count], found[
            count:
        ]

    def _parameters(self, with_common: bool) -> list[nn.Parameter]:
        return self.own.parameters + self.common if with_common else self.own.parameters


def parting(interaction: Interaction) -> Interaction:
    """Copies of a pretrained trunk would share one direction for ever, so while they coincide each takes its own."""
    mixing = interaction.mixing
    if mixing is None:
        return interaction
    return interaction._replace(mixing=torch.where((mixing == mixing[0, 0]).all(), torch.diag(mixing.sum(1)), mixing))
