"""The losses of whole networks on one batch."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import LinearInteraction
from mtl_mwgrad.step.backward import accumulated_gradients
from mtl_mwgrad.step.model import Gradient, Losses
from mtl_mwgrad.step.networks.roles import Roles

#: A head's gradient is divided by its loss's w_k c_k. Below this value of that, it gets a backward pass of its own.
SMALLEST_DIVISOR = 1e-3


class NetworkLosses(Losses):
    """Each backward pass starts at the losses themselves.

    Args:
        names: Those of the losses.
        terms: For each loss, the particles' values (m,) with their graph, scaled for the mean over the ranks.
        values: As in `Losses`.
        are_given: For each loss, whether any rank's batch has it.
        roles: The parameters' roles.
        common: Parameters outside the networks that the losses reach.
        loss_scale: Keeps float16 gradients from underflowing.
        is_reentrant: Whether the graph holds a reentrant gradient checkpoint.
    """

    def __init__(
        self,
        names: Sequence[str],
        terms: Sequence[Tensor],
        values: Tensor,
        are_given: Sequence[bool],
        roles: Roles,
        common: Sequence[nn.Parameter],
        loss_scale: Tensor | None,
        is_reentrant: bool,
    ) -> None:
        self.names = names
        self.values = values
        self.are_given = are_given
        self.counts = _as_counts(tuple(are_given), values.device)
        self.roles = roles
        self.particles = roles.particles
        self.head_dim = roles.head_dim
        self.common = common
        # DDP needs a gradient for every parameter.
        self.unweighted = [(parameter, torch.zeros_like(parameter)) for parameter in roles.idle]
        self._terms = terms
        self._loss_scale = loss_scale
        self._is_reentrant = is_reentrant

    @property
    def competing(self) -> Tensor:
        return super().competing & _as_counts(tuple(self.roles.competes), self.counts.device).bool()

    def pull_back(self, weights: Tensor, scales: Tensor, entropy: Tensor | None) -> Gradient:
        """This is the batch's last pass, so it frees the graph as it goes."""
        factors = weights * scales
        factors = factors.expand(self.particles.axes[0], -1) if factors.ndim == 1 else factors[self.roles.own]
        if not self.roles.heads:
            return self._backward(dict(enumerate(factors.unbind(1))), keeps_graph=False)

        divisors = factors.tolist()
        faint = {loss for _, particle, loss in self.roles.heads if abs(divisors[particle][loss]) < SMALLEST_DIVISOR}
        alone = {loss: self._backward_from(loss).at_particles for loss in faint}
        gradient = self._backward(dict(enumerate(factors.unbind(1))), keeps_graph=False)
        heads = []
        multipliers = []
        for place, particle, loss in self.roles.heads:
            if loss in faint:
                gradient.at_particles[place].copy_(alone[loss][place])
            else:
                heads.append(gradient.at_particles[place])
                multipliers.append(1 / divisors[particle][loss])
        if heads:
            torch._foreach_mul_(heads, multipliers)
        return gradient

    def pull_back_each(self, entropy: Tensor | None) -> Iterator[Gradient]:
        return map(self._backward_from, range(len(self.names)))

    def point_products(self) -> Tensor:
        return self.roles.particles.products()

    def interact(self, gradient: Gradient, interaction: LinearInteraction) -> None:
        self.roles.particles.interact(gradient.at_particles, interaction)

    def resting_parameters(self) -> set[nn.Parameter]:
        """The parameters that none of this batch's losses may move: the heads of those left out, or else all."""
        parameters = self.particles.parameters
        if not any(self.are_given):
            return set(parameters)
        return {parameters[place] for place, _, loss in self.roles.heads if not self.are_given[loss]}

    def _backward_from(self, loss: int) -> Gradient:
        return self._backward({loss: torch.ones_like(self._terms[loss])}, keeps_graph=True)

    def _backward(self, factors: dict[int, Tensor], keeps_graph: bool) -> Gradient:
        """The gradient of some losses' sum. `factors` holds each particle's factor (m,), by the loss's place."""
        scale = self._loss_scale
        own = self.particles.parameters
        found = accumulated_gradients(
            [self._terms[loss] for loss in factors],
            [*own, *self.common],
            [factor if scale is None else factor * scale for factor in factors.values()],
            keeps_graph,
            self._is_reentrant,
        )
        if scale is not None:
            torch._foreach_div_(found, scale)
        at_common = [gradient / self.particles.axes[0] for gradient in found[len(own) :]]
        return Gradient(found[: len(own)], at_common)


@lru_cache(64)
def _as_counts(are_given: tuple[bool, ...], device: torch.device) -> Tensor:
    """It is kept, because copying it to an accelerator would make every step wait."""
    return torch.tensor(are_given).long().to(device)
