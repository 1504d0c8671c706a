"""The target distributions: given by an energy, or by samples."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.flow.density_ratio import DIVERGENCES


class Energy:
    """The target with density proportional to exp(-g).

    Args:
        g: A differentiable function from particles (m, d) to (m,), or a `torch.distributions` object. A batch of
            d scalar distributions stands for their product.
    """

    def __init__(self, g: Callable[[Tensor], Tensor] | Distribution) -> None:
        if not (isinstance(g, Distribution) or callable(g)):
            raise TypeError(f"Energy takes a function or a torch distribution, not {type(g).__name__}.")
        self.g = g
        #: d, where the target knows it.
        self.dim = _dimension(g) if isinstance(g, Distribution) else None

    @torch.enable_grad()
    def score(self, particles: Tensor) -> Tensor:
        """The energy's gradient ∇g (m, d)."""
        at = particles.detach().requires_grad_()
        g = self.g
        energy = -g.log_prob(at).reshape(len(at), -1).sum(1) if isinstance(g, Distribution) else g(at)
        if not isinstance(energy, Tensor) or energy.shape != at.shape[:1]:
            found = f"shape {tuple(energy.shape)}" if isinstance(energy, Tensor) else f"a {type(energy).__name__}"
            raise ValueError(f"its energy must be a tensor of shape ({len(at)},), one per particle, and is {found}")
        if not energy.isfinite().all():
            raise FloatingPointError("its energy is not finite")
        gradient = torch.autograd.grad(energy.sum(), at, allow_unused=True)[0] if energy.requires_grad else None
        if gradient is None:
            raise ValueError("its energy has no gradient: compute it from the particles with torch, without detach")
        return gradient


class Samples:
    """The target that the points `y` were drawn from. A critic is trained to tell the particles from them.

    Args:
        y: The samples (n, d).
        divergence: What to minimise: "kl" or "js".
    """

    def __init__(self, y: Any, divergence: str = "kl") -> None:
        require_choice("divergence", divergence, DIVERGENCES)
        self.y, self.divergence = torch.as_tensor(y).detach(), divergence
        require_points("Samples' y", "n", self.y)
        self.dim: int | None = self.y.shape[1]


def require_points(name: str, rows: str, points: Tensor) -> None:
    if points.ndim != 2 or not points.numel():
        raise ValueError(f"{name} must have shape ({rows}, d), one point per row, and has {tuple(points.shape)}.")
    if not points.isfinite().all():
        raise ValueError(f"{name} holds a non-finite value. Remove or replace that row.")


def _dimension(distribution: Distribution) -> int:
    shape = distribution.batch_shape + distribution.event_shape
    if len(shape) > 1:
        raise ValueError(
            f"Energy takes one distribution over vectors, and this one's samples have shape {tuple(shape)}. "
            "Make an Energy of each distribution in the batch."
        )
    return shape.numel()
