"""One batch's velocities v[k] = M s[k] + τ r, in as few backward passes as each use of them allows."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Interaction, LinearInteraction
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.models.share import Share
from mtl_mwgrad.step.gradients import Directions, cut_up, joined
from mtl_mwgrad.step.model import Gradient, Losses


class Velocities(NamedTuple):
    """No backward pass has run yet. Whoever keeps these keeps the batch's graph."""

    losses: Losses
    interaction: Interaction
    share: Share

    def weighted(self, weights: Tensor, scales: Tensor) -> Directions:
        """Σ_k w_k v[k] without forming any v[k]. It is linear in the losses, so one backward pass serves them all."""
        losses = self.losses
        if not losses.has_parameters:
            return []
        mixing, entropy = self.interaction
        entropy_at_outputs = entropy if losses.points_are_outputs else None
        gradient = losses.pull_back(weights, scales, entropy_at_outputs)
        if mixing is None and (entropy is None or losses.points_are_outputs):
            return losses.as_directions(gradient)  # nothing is left to mix or to add
        if entropy is not None:
            entropy = weights.sum(-1, keepdim=True) * entropy
        if isinstance(self.interaction, LinearInteraction):
            losses.interact(gradient, LinearInteraction(mixing, entropy))
            return losses.as_directions(gradient)

        scores = losses.particles.flatten(gradient.at_particles)
        if entropy is not None and losses.points_are_outputs:
            # M must mix the losses' gradients alone, so the entropy term is parted from them. It had to share their
            # pass to reach the common parameters. This second pass stops short of those, which spares a backbone.
            entropy = losses.particles.flatten(losses.pull_back_entropy(entropy, with_common=False).at_particles)
            scores = scores - entropy
        velocity = Field(scores[None], mixing, entropy).velocities[0]
        return losses.particles.directions(velocity) + list(zip(losses.common, gradient.at_common, strict=True))

    def field(self, separate_entropy: bool) -> Field:
        """Every loss's velocities, at a backward pass each. Keeping the entropy term separate may take one more."""
        losses = self.losses
        mixing, entropy = self.interaction
        if entropy is not None and isinstance(self.interaction, LinearInteraction):
            entropy = entropy @ losses.points()
        with_each_loss = None
        common_entropy = None
        if entropy is not None and losses.points_are_outputs:
            if separate_entropy or mixing is not None:
                entropy, common_entropy = self._flat(losses.pull_back_entropy(entropy, with_common=True))
            else:
                with_each_loss = entropy
                entropy = None
        at_particles, at_common = zip(*map(self._flat, losses.pull_back_each(with_each_loss)), strict=True)
        common = Field(torch.stack(at_common), None, common_entropy) if losses.common else None
        return Field(torch.stack(at_particles), mixing, entropy, common).with_heads(losses.head_dim)

    def along(self, field: Field, weights: Tensor) -> Directions:
        """Σ_k w_k v[k] from a `field` that has been formed already."""
        own_weights = weights if weights.ndim == 1 else weights[self.share.own]
        directions = []
        if self.losses.particles.dim:
            directions += self.losses.particles.directions(field.direction(own_weights))
        if field.common is not None:
            directions += cut_up(field.common.direction(weights), self.losses.common)
        return directions

    def zeros(self) -> Directions:
        parameters = [*self.losses.particles.parameters, *self.losses.common]
        return [(parameter, parameter.new_zeros(()).expand_as(parameter)) for parameter in parameters]

    def _flat(self, gradient: Gradient) -> tuple[Tensor, Tensor]:
        """The gradient at each particle's parameters (m, d), and at the common ones (1, D). Either may be empty."""
        particles = self.losses.particles
        empty = self.losses.values.new_empty(particles.axes[0], 0)
        at_particles = particles.flatten(gradient.at_particles) if gradient.at_particles else empty
        at_common = joined(gradient.at_common)[None] if gradient.at_common else empty[:1]
        return at_particles, at_common
