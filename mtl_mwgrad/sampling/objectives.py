"""The target distributions: given by an energy, or by samples."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints
from torch.distributions.constraints import Constraint

from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.flow.density_ratio import DIVERGENCES


class Energy:
    """The target with density proportional to exp(-g).

    Args:
        g: A differentiable function from particles (m, *S) to (m,), or a `torch.distributions` object. A batch of
            distributions stands for their product.
        support: Where the target lives, such as `constraints.positive`. By default everywhere, or a distribution's own.
    """

    def __init__(self, g: Callable[[Tensor], Tensor] | Distribution, support: Constraint | None = None) -> None:
        if not (isinstance(g, Distribution) or callable(g)):
            raise TypeError(f"Energy takes a function or a torch distribution, not {type(g).__name__}.")
        self.g = g
        #: The shape S of one particle, if the target knows it.
        self.shape: torch.Size | None = None
        if isinstance(g, Distribution):
            self.shape = g.batch_shape + g.event_shape
            if support is None:
                support = _continuous_support(g)
        self.support = _bounds(support)

    @torch.enable_grad()
    def gradient(self, particles: Tensor) -> Tensor:
        """The energy's gradient ∇g (m, *S) at the `particles` (m, *S)."""
        at = particles.detach().requires_grad_()
        energy = self._energy(at)
        if not isinstance(energy, Tensor) or energy.shape != at.shape[:1]:
            found = f"shape {tuple(energy.shape)}" if isinstance(energy, Tensor) else f"a {type(energy).__name__}"
            raise ValueError(f"its energy must be a tensor of shape ({len(at)},), one per particle, and is {found}")
        if not energy.isfinite().all():
            raise FloatingPointError("its energy is not finite")
        if energy.requires_grad:
            (gradient,) = torch.autograd.grad(energy.sum(), at, allow_unused=True)
            if gradient is not None:
                return gradient
        if isinstance(self.g, Distribution) and self.support is not None:  # it is flat on its support, as Uniform is
            return torch.zeros_like(at)
        raise ValueError("its energy has no gradient: compute it from the particles with torch, without detach")

    def _energy(self, particles: Tensor) -> Tensor:
        is_compiled = hasattr(self.g, "_torchdynamo_orig_callable")  # validation would break a compiled graph
        with nullcontext() if is_compiled else _validating_distributions():
            if isinstance(self.g, Distribution):
                return -self.g.log_prob(particles).reshape(len(particles), -1).sum(1)
            return self.g(particles)


class Samples:
    """The target that the points `y` were drawn from. A critic is trained to tell the particles from them.

    Args:
        y: The samples (n, *S).
        divergence: What to minimise: "kl" or "js".
    """

    def __init__(self, y: Tensor | ArrayLike, divergence: str = "kl") -> None:
        require_choice("divergence", divergence, DIVERGENCES)
        self.y = torch.as_tensor(y).detach()
        self.divergence = divergence
        require_points("Samples' y", "n", self.y)
        self.shape = self.y.shape[1:]


def require_points(name: str, rows: str, points: Tensor) -> None:
    """The error calls the points `name`, and their number by the letter `rows`."""
    if not points.ndim or not points.numel():
        raise ValueError(f"{name} must have shape ({rows}, ...), one point per row, and has {tuple(points.shape)}.")
    if not points.isfinite().all():
        raise ValueError(f"{name} holds a non-finite value. Remove or replace that row.")


@contextmanager
def _validating_distributions() -> Iterator[None]:
    """Make torch's distributions refuse values outside their support, unless one has its own `validate_args`.

    Without that, a distribution may give a finite and meaningless density there. It is torch's default, but the first
    `torch.compile` turns it off for the whole process.
    """
    before = Distribution._validate_args
    Distribution.set_default_validate_args(True)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _continuous_support(distribution: Distribution) -> Constraint | None:
    try:
        support = distribution.support
    except NotImplementedError:  # a user's subclass need not declare its support
        return None
    return None if support is None or support.is_discrete else support


def _bounds(support: Constraint | None) -> Constraint | None:
    """The constraint that bounds the particles, or None if they may be anywhere."""
    # torch wraps a constraint to group its axes, or for a mixture. Neither changes the bounds.
    while support is not None and hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is None or isinstance(support, type(constraints.real)):
        return None
    try:
        biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"torch has no bijection to the support {support!r}. Give one of torch.distributions.constraints that "
            "has, such as positive or simplex, or write the energy in unbounded variables."
        ) from None
    return support
