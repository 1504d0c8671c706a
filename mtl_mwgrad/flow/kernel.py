"""The RBF kernel between particles, in O(m² + mn) memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

#: Sums a tensor over the processes that each hold some columns of the points.
Reduce = Callable[[Tensor], Tensor]


class Kernel(NamedTuple):
    """K_ij = exp(-γ |e_i - e_j|²) at the points e. Leading axes hold separate sets of particles."""

    matrix: Tensor  # (..., m, m)
    gamma: Tensor  # (...)
    points: Tensor  # (..., m, n), centred, and divided by the squared scales if the kernel has any

    def gradient(self, coefficients: Tensor | float) -> Tensor:
        """Σ_j c_ij ∂K_ij/∂e_i, of shape (..., m, n)."""
        pairs = self.matrix * (coefficients * (2 * self.gamma[..., None, None]))
        # ∂K_ij/∂e_i is 2γ K_ij (e_j - e_i), so the diagonal takes minus the sum of its row.
        diagonal = pairs.diagonal(dim1=-2, dim2=-1)
        diagonal.zero_()
        diagonal.sub_(pairs.sum(-1))
        return pairs @ self.points


def rbf(points: Tensor, gamma: float | None = None, reduce: Reduce | None = None, standardize: bool = False) -> Kernel:
    """The kernel at `points` (..., m, n). Without `gamma`, the median heuristic sets it.

    With `standardize`, distances along each axis are measured in the points' standard deviation along it.
    """
    if standardize:
        points, scale = standardized(points)
        kernel = rbf(points, gamma, reduce)
        return kernel._replace(points=kernel.points / scale)
    points = centred(points)
    products = points @ points.mT
    return rbf_of_products(products if reduce is None else reduce(products), points, gamma)


def centred(points: Tensor) -> Tensor:
    """It keeps |a|² + |b|² - 2ab accurate. The first subtraction makes identical points exactly zero."""
    points = points - points[..., :1, :]
    return points.sub_(points.mean(-2, keepdim=True))


def rbf_of_products(products: Tensor, points: Tensor, gamma: float | None) -> Kernel:
    """The kernel of points with the inner `products` (..., m, m). Its gradient is a combination of `points`."""
    norms = products.diagonal(dim1=-2, dim2=-1)
    distances = torch.sub(norms[..., None], products, alpha=2).add_(norms[..., None, :]).clamp_(min=0)
    bandwidth = _median_gamma(distances, norms) if gamma is None else points.new_full((), gamma)
    # Beyond the floor exp() yields subnormal numbers, which slow a CPU's arithmetic many times over.
    floor = math.log(torch.finfo(points.dtype).tiny) / 2
    exponents = distances.mul_(-bandwidth[..., None, None]).clamp_(min=floor)
    return Kernel(exponents.exp_(), bandwidth, points)


def standardized(points: Tensor) -> tuple[Tensor, Tensor]:
    """The points (..., m, n) with zero mean and unit variance in each column, and the scales (..., 1, n).

    A constant column becomes exactly zero, with a scale of 1.
    """
    points = points - points[..., :1, :]
    scale = points.std(-2, correction=0, keepdim=True)
    scale = torch.where(scale > 0, scale, 1)
    return (points - points.mean(-2, keepdim=True)) / scale, scale


def _median_gamma(distances: Tensor, norms: Tensor) -> Tensor:
    """ln(m + 1) over the true median of the squared distances between distinct particles."""
    m = distances.shape[-1]
    limits = torch.finfo(distances.dtype)
    if m == 1:
        return torch.ones_like(norms[..., 0])
    # In sorted order the m zeros of the diagonal come first, then each pair twice.
    values = distances.detach().flatten(-2)
    middle = m + m * (m - 1) // 2
    if values.is_cpu:  # NumPy's selection is vectorised, and its small operations cost a fraction of torch's
        where: Callable[..., Any] = np.where
        ordered: Any = np.partition(values.numpy(), middle)
        below = ordered[..., :middle].max(-1)
        spread = norms.detach().numpy().mean(-1)
    else:
        where = torch.where
        ordered = values.sort().values
        below = ordered[..., middle - 1]
        spread = norms.mean(-1)
    median = (below + ordered[..., middle]) / 2
    # Where most particles coincide the median is rounding noise; where all do, any γ gives K = 1.
    median = where(median > 16 * limits.eps * spread, median, spread)
    gamma = math.log(m + 1) / where(median > math.sqrt(limits.tiny), median, 1)
    return torch.as_tensor(gamma, dtype=distances.dtype, device=distances.device)
