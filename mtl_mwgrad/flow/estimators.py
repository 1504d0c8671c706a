"""Estimators of the Wasserstein gradient of an energy: v[k, i] = Σ_j M_ij s[k, j] + τ r_i.

Here s[k, j] is the gradient of energy k at particle j, M mixes the particles' gradients, and r keeps them apart.
"""

from typing import ClassVar, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.kernel import Kernel, Reduce, rbf, rbf_of_products


class Interaction(NamedTuple):
    """How the particles act on each other. All objectives share it."""

    mixing: Tensor | None = None  # M (m, m); None is the identity
    entropy: Tensor | None = None  # r (m, n), in the space of the points it was computed from; None is zero


class LinearInteraction(Interaction):
    """One whose `entropy` is a matrix C (m, m) that stands for r = C x, where x are the points. Its rows sum to 0."""


class Estimator(nn.Module):
    """Maps the particles, or what their networks output, to an `Interaction`.

    Keep state in buffers: they follow the device and go into checkpoints.
    """

    #: Whether the points may be network outputs instead of the particles themselves.
    accepts_outputs: ClassVar[bool] = True
    #: A stable plain step for targets of about unit scale, if the rows of M summed to one.
    default_step_size: ClassVar[float] = 0.05

    def setup(self, dim: int, seed: int) -> None:
        """Create fresh state for particles of `dim` coordinates."""

    def forward(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        """`points` is (m, n). If other processes hold further columns, `reduce` sums over them."""
        raise NotImplementedError


class Independent(Estimator):
    """No interaction: each particle follows its own gradient."""

    def forward(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        return Interaction()


class KernelEstimator(Estimator):
    """An estimator built on the RBF kernel exp(-γ |a - b|²).

    Args:
        gamma: The kernel's γ. By default ln(m + 1) over the median squared distance, at every step.
        standardize: Measure distances along each axis in the particles' standard deviation along it. Without
            this the widest axes set the bandwidth, and the particles collapse along the narrow ones.
    """

    def __init__(self, gamma: float | None = None, standardize: bool = False) -> None:
        super().__init__()
        require_positive(gamma=gamma)
        self.gamma = gamma
        self.standardize = standardize

    def forward(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        return self.from_kernel(rbf(points, self.gamma, reduce, self.standardize))

    def from_products(self, products: Tensor) -> LinearInteraction:
        """The same for points of which only the inner products (m, m) are given, if `needs_only_products`."""
        identity = torch.diag(torch.ones_like(products[0]))
        return LinearInteraction(*self.from_kernel(rbf_of_products(products, identity, self.gamma)))

    def from_kernel(self, kernel: Kernel) -> Interaction:
        raise NotImplementedError


class SVGD(KernelEstimator):
    """Stein variational gradient descent (Liu and Wang, 2016): M = K / m, r_i = (1/m) Σ_j ∂K_ij/∂x_i."""

    default_step_size = 0.2

    def from_kernel(self, kernel: Kernel) -> Interaction:
        m = kernel.matrix.shape[-1]
        return Interaction(kernel.matrix / m, kernel.gradient(1 / m))


class Blob(KernelEstimator):
    """The blob method (Carrillo et al., 2019): r_i = Σ_j ∂K_ij/∂x_i (1/S_i + 1/S_j), S_i = Σ_l K_il."""

    def from_kernel(self, kernel: Kernel) -> Interaction:
        inverse_density = 1 / kernel.matrix.sum(-1, keepdim=True)
        return Interaction(entropy=kernel.gradient(inverse_density + inverse_density.mT))


def needs_only_products(estimator: Estimator) -> TypeGuard[KernelEstimator]:
    """Whether the distances between the points decide all. A subclass may look at more."""
    return type(estimator) in (SVGD, Blob) and not estimator.standardize


def interactions(estimator: Estimator, points: Tensor, reduce: Reduce | None = None) -> Interaction:
    """The interactions within each of k sets of particles, at `points` (k, m, n)."""
    if type(estimator) in (SVGD, Blob, Independent):  # other estimators take one set at a time
        return estimator(points, reduce)
    each = [estimator(one_set, reduce) for one_set in points]
    mixing = None if each[0].mixing is None else torch.stack([interaction.mixing for interaction in each])
    entropy = None if each[0].entropy is None else torch.stack([interaction.entropy for interaction in each])
    return Interaction(mixing, entropy)
