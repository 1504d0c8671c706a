"""All that the step asks of a model: K losses, a way to pull them back to the parameters, and points to compare."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import LinearInteraction
from mtl_mwgrad.step.gradients import Directions, Particles
from mtl_mwgrad.step.position import Position


class Gradient(NamedTuple):
    """One tensor for each parameter."""

    at_particles: Sequence[Tensor]  # in the order of `Particles.parameters`
    at_common: Sequence[Tensor] = ()  # in the order of `Losses.common`, and averaged over the particles


class Losses(ABC):
    """The K losses of one batch. A model sets the attributes and defines `pull_back`; the rest are shortcuts."""

    names: Sequence[str]
    #: (K,), averaged over the particles and the ranks.
    values: Tensor
    #: (K,): how many labels each loss has on all ranks. A loss without any does not compete for weight.
    counts: Tensor
    #: The parameters that each particle has to itself.
    particles: Particles
    #: How many of their last coordinates only one loss reaches. Those follow it unweighted, and stay out of the Gram.
    head_dim = 0
    #: The parameters that all particles share.
    common: Sequence[nn.Parameter] = ()
    #: Directions for parameters that the tasks do not compete for, such as their heads'. The step passes them on.
    unweighted: Sequence[tuple[nn.Parameter, Tensor]] = ()
    #: Whether `points` are outputs on this rank's rows. The entropy term must then be pulled back like a loss.
    points_are_outputs = False

    @abstractmethod
    def pull_back(self, weights: Tensor, scales: Tensor, entropy: Tensor | None) -> Gradient:
        """The gradient of Σ_k w_k c_k L_k in one backward pass, for weights w (K,) or (m, K) and scales c (K,).

        If the points are outputs, `entropy` (m, n) may be a further gradient at those. It counts Σ_k w_k times.
        """

    def points(self) -> Tensor:
        """What the kernel compares, of shape (m, n)."""
        return self.particles.positions()

    def point_products(self) -> Tensor | None:
        """The points' inner products (m, m) about any origin, if the model can spare forming the points."""
        return None

    def interact(self, gradient: Gradient, interaction: LinearInteraction) -> None:
        """Apply it in place to a result of `pull_back`. A model that has `point_products` must define this."""
        raise NotImplementedError

    def pull_back_each(self, entropy: Tensor | None) -> Iterator[Gradient]:
        """Each loss's own gradient, at a backward pass each."""
        ones = torch.ones_like(self.values)
        for weights in torch.diag(ones):
            yield self.pull_back(weights, ones, entropy)

    def pull_back_entropy(self, entropy: Tensor, with_common: bool) -> Gradient:
        """A gradient (m, n) at the points, if they are outputs, without any loss's."""
        raise NotImplementedError

    def feature_grams(self) -> Tensor | None:
        """Each particle's Gram (m, K, K) of the losses' gradients at its features, if the model has features."""
        return None

    @property
    def shares_features(self) -> bool:
        """Whether all losses depend on the same features, so that `feature_grams` shows how they agree."""
        return False

    @property
    def competing(self) -> Tensor:
        """Which losses (K,) may have a gradient that the Gram sees."""
        return self.counts > 0

    @property
    def has_parameters(self) -> bool:
        return bool(self.particles.dim or self.common)

    @cached_property
    def mean(self) -> Tensor:
        return self.values.mean()

    def labelled_values(self) -> Tensor:
        """The `values`, with NaN for the losses that had no label."""
        return self.values.masked_fill(self.counts == 0, torch.nan)

    def as_directions(self, gradient: Gradient) -> Directions:
        parameters = [*self.particles.parameters, *self.common]
        return list(zip(parameters, [*gradient.at_particles, *gradient.at_common], strict=True))


Batch_contra = TypeVar("Batch_contra", contravariant=True)
Losses_co = TypeVar("Losses_co", bound=Losses, covariant=True)


class Model(Protocol[Batch_contra, Losses_co]):
    """m networks."""

    def losses(self, batch: Batch_contra, position: Position) -> Losses_co: ...
