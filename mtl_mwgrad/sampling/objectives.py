"""The target distributions: given by an energy, or by samples."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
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

    support: Constraint | None = None
    #: S and its number of entries, where the target knows them.
    shape: torch.Size | None = None
    dim: int | None = None

    def __init__(self, g: Callable[[Tensor], Tensor] | Distribution, support: Constraint | None = None) -> None:
        if not (isinstance(g, Distribution) or callable(g)):
            raise TypeError(f"Energy takes a function or a torch distribution, not {type(g).__name__}.")
        self.g = g
        if isinstance(g, Distribution):
            self.shape = g.batch_shape + g.event_shape
            self.dim = self.shape.numel()
            with suppress(NotImplementedError):  # a user's subclass need not declare its support
                if support is None and g.support is not None and not g.support.is_discrete:
                    support = g.support
        self.support = _bounds(support)

    @torch.enable_grad()
    def score(self, particles: Tensor) -> Tensor:
        """The energy's gradient ∇g (m, *S)."""
        at = particles.detach().requires_grad_()
        g = self.g
        is_compiled = hasattr(g, "_torchdynamo_orig_callable")  # validation would break its graph
        with nullcontext() if is_compiled else _validating_distributions():
            energy = -g.log_prob(at).reshape(len(at), -1).sum(1) if isinstance(g, Distribution) else g(at)
        if not isinstance(energy, Tensor) or energy.shape != at.shape[:1]:
            found = f"shape {tuple(energy.shape)}" if isinstance(energy, Tensor) else f"a {type(energy).__name__}"
            raise ValueError(f"its energy must be a tensor of shape ({len(at)},), one per particle, and is {found}")
        if not energy.isfinite().all():
            raise FloatingPointError("its energy is not finite")
        gradient = torch.autograd.grad(energy.sum(), at, allow_unused=True)[0] if energy.requires_grad else None
        if gradient is None and isinstance(g, Distribution) and self.support is not None:  # flat, as Uniform is
            return torch.zeros_like(at)
        if gradient is None:
            raise ValueError("its energy has no gradient: compute it from the particles with torch, without detach")
        return gradient


class Samples:
    """The target that the points `y` were drawn from. A critic is trained to tell the particles from them.

    Args:
        y: The samples (n, *S).
        divergence: What to minimise: "kl" or "js".
    """

    def __init__(self, y: Any, divergence: str = "kl") -> None:
        require_choice("divergence", divergence, DIVERGENCES)
        self.y, self.divergence = torch.as_tensor(y).detach(), divergence
        require_points("Samples' y", "n", self.y)
        self.shape, self.dim = self.y.shape[1:], self.y[0].numel()


def require_points(name: str, rows: str, points: Tensor) -> None:
    if not points.ndim or not points.numel():
        raise ValueError(f"{name} must have shape ({rows}, ...), one point per row, and has {tuple(points.shape)}.")
    if not points.isfinite().all():
        raise ValueError(f"{name} holds a non-finite value. Remove or replace that row.")


@contextmanager
def _validating_distributions() -> Iterator[None]:
    """Outside its support, a distribution that does not validate may give a finite and meaningless density.

    The first `torch.compile` turns validation off for the whole process. A distribution's own `validate_args` stands.
    """
    before = Distribution._validate_args
    Distribution.set_default_validate_args(True)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _bounds(support: Any) -> Constraint | None:
    """The constraint inside those that only group its axes or mix it. None if that is no bound."""
    while hasattr(support, "base_constraint"):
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
