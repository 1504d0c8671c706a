"""The trunks' part of a step: MWGraD's direction in as few backward passes as the step allows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import Interaction
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.step.backward import GradientWatch, accumulated_gradients
from mtl_mwgrad.step.feature_gradients import FeatureGradients
from mtl_mwgrad.step.gradients import Directions, Particles, cut_up, from_columns, gradients, joined


class TrunkPass(NamedTuple):
    """One forward pass of the backbone and the trunks, ready to be differentiated."""

    particles: Particles  # the parameters that each particle has to itself
    common: list[nn.Parameter]  # the parameters that all share; their gradient is the mean over the particles
    features: list[Tensor]  # per part of the batch, with their graph
    feature_gradients: FeatureGradients  # each task's gradient at the features
    interaction: Interaction
    on_outputs: bool  # whether the entropy term is at the features, and must be pulled back like a loss
    loss_scale: Tensor | None  # keeps float16 gradients from underflowing
    is_reentrant: bool  # whether the graph holds a reentrant gradient checkpoint
    watch: GradientWatch

    def directions(self, weights: Tensor, scales: Tensor) -> Directions:
        """Σ_k w_k v[k] without forming any v[k]: the direction is linear in the tasks' gradients."""
        particles, (mixing, entropy) = self.particles, self.interaction
        cotangent = self.feature_gradients.weighted(weights * scales)
        total_weight = weights.sum(-1, keepdim=True)
        if entropy is not None and self.on_outputs:  # the entropy term shares the losses' backward pass
            cotangent = cotangent.addcmul_(total_weight, entropy)
        at_particles, at_common = self._pull_back(cotangent)
        common = list(zip(self.common, at_common, strict=True))
        if not particles.dim or (mixing is None and (self.on_outputs or entropy is None)):
            return list(zip(particles.parameters, at_particles, strict=True)) + common
        gradient, entropy = particles.flatten(at_particles), None if entropy is None else total_weight * entropy
        if entropy is not None and self.on_outputs:
            # Only the gradients are mixed, so the entropy term is taken out again. This pass skips the backbone.
            entropy = particles.flatten(self._pull_back(entropy, with_common=False)[0])
            gradient = gradient - entropy
        return particles.directions(Field(gradient[None], mixing, entropy).velocities[0]) + common

    def field(self, separate_entropy: bool) -> Field:
        """Every task's velocities, at a backward pass each. Keeping the entropy term separate may take one more."""
        mixing, entropy = self.interaction
        particle_entropy, common_entropy = entropy, None
        if entropy is not None and self.on_outputs:
            if not separate_entropy and mixing is None:
                per_particle, common = self.feature_gradients.mapped(lambda gradient: self._flat(gradient + entropy))
                return Field(per_particle, common=Field(common) if self.common else None)
            particle_entropy, common_entropy = self._flat(entropy)
        per_particle, common = self.feature_gradients.mapped(self._flat)
        common_field = Field(common, None, common_entropy) if self.common else None
        return Field(per_particle, mixing, particle_entropy, common_field)

    def along(self, field: Field, weights: Tensor) -> Directions:
        """The directions, from a field at the parameters."""
        directions = self.particles.directions(field.direction(weights)) if self.particles.dim else []
        return directions + ([] if field.common is None else cut_up(field.common.direction(weights), self.common))

    def zero_directions(self) -> Directions:
        parameters = self.particles.parameters + self.common
        return [(parameter, parameter.new_zeros(()).expand_as(parameter)) for parameter in parameters]

    def _flat(self, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient at each particle's parameters (m, d), and at the common ones (1, D)."""
        at_particles, at_common = self._pull_back(cotangent)
        return (
            self.particles.flatten(at_particles) if at_particles else cotangent[:, :0],
            joined(at_common)[None] if at_common else cotangent[:1, :0],
        )

    def _pull_back(self, cotangent: Tensor, with_common: bool = True) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """One backward pass, from the features to the particles' and the common parameters.

        An overflow comes out as non-finite values.
        """
        # The mean over the particles is taken at the features, which are far fewer than a backbone's parameters.
        divisor = len(cotangent) if self.common else 1
        if self.loss_scale is not None:
            cotangent = cotangent * self.loss_scale
        cotangents = from_columns(cotangent / divisor if divisor > 1 else cotangent, self.features)
        parameters = self.particles.parameters + (self.common if with_common or self.is_reentrant else [])
        found = (accumulated_gradients if self.is_reentrant else gradients)(self.features, parameters, cotangents)
        self.watch.see(zip(parameters, found, strict=True))
        if self.loss_scale is not None:
            found = [gradient / self.loss_scale for gradient in found]
        count = len(self.particles.parameters)
        at_particles, at_common = found[:count], found[count:]
        return torch._foreach_mul(list(at_particles), divisor) if count and divisor > 1 else at_particles, at_common


def unmixed_if_identical(interaction: Interaction) -> Interaction:
    """While all particles are identical, each follows only its own gradient.

    Copies of a pretrained trunk start that way. Mixing would give them all one direction, and they would never part.
    """
    mixing = interaction.mixing
    if mixing is None:
        return interaction
    return interaction._replace(mixing=torch.where((mixing == mixing[0, 0]).all(), torch.diag(mixing.sum(1)), mixing))
