"""Converts between the user's particles x (m, *S), on the targets' support, and the unbounded rows u (m, d)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import biject_to

from mtl_mwgrad.sampling.objectives import Energy, Samples


class Space:
    """x = T(u), where T is torch's bijection to the support. A target that is unbounded is restricted to it."""

    def __init__(self, objectives: Sequence[Energy | Samples], x0: Tensor) -> None:
        energies = [objective for objective in objectives if isinstance(objective, Energy)]
        supports = [energy.support for energy in energies if energy.support is not None]
        self.support = supports[0] if supports else None
        self.transform = biject_to(supports[0]) if supports else None
        if self.support is not None and self.support.event_dim >= x0.ndim:
            raise ValueError(f"x0 has too few axes for the support {self.support}. Give it a row per particle.")
        self._unbounded_shape = self.transform.inverse_shape(x0.shape)[1:] if self.transform else x0.shape[1:]
        # Constraints cannot be compared, and some differ only at the boundary. So two points go through each bijection.
        probes = x0.new_tensor([-1, 1]).outer(x0.new_ones(self._unbounded_shape.numel()))
        for other in supports[1:]:
            ours = self.bounded(probes)
            theirs = biject_to(other)(probes.view(2, *self._unbounded_shape))
            if ours.shape != theirs.shape or not ours.allclose(theirs):
                raise ValueError(
                    f"The objectives must share one support, and have {self.support} and {other}. Give each Energy "
                    "the part that they have in common as its `support`."
                )

    def unbounded(self, name: str, points: Tensor) -> Tensor:
        """The rows u (m, d) of the `points` x (m, *S), which an error calls `name`."""
        rows = points if self.transform is None else self.transform.inv(points)
        if self.support is not None and not (self.support.check(points).all() and rows.isfinite().all()):
            raise ValueError(f"{name} has a row outside the support {self.support}, or on its edge. Move it inside.")
        return rows.detach().reshape(len(points), -1)

    def bounded(self, rows: Tensor) -> Tensor:
        """The points x (m, *S) of the `rows` u (m, d)."""
        points = rows.reshape(len(rows), *self._unbounded_shape)
        return points if self.transform is None else self.transform(points)

    @torch.enable_grad()
    def pulled_back(self, gradient: Tensor, rows: Tensor, temperature: float) -> Tensor:
        """From ∇g at x to the gradient (m, d) of g(T(u)) - τ log |det T'(u)|, which gives x the density exp(-g/τ)."""
        if self.transform is None:
            return gradient.reshape(rows.shape)
        at = rows.detach().reshape(len(rows), *self._unbounded_shape).requires_grad_()
        points = self.transform(at)
        energy = (gradient * points).sum() - temperature * self.transform.log_abs_det_jacobian(at, points).sum()
        return torch.autograd.grad(energy, at)[0].reshape(rows.shape)
