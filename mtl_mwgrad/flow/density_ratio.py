"""A small network trained online to tell the particles from a reference sample."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mtl_mwgrad.flow.seeded import SeedSequence

#: Few particles are repeated up to this count, each copy under its own noise.
MIN_BATCH = 128
WEIGHT_DECAY = 0.1
#: Large, because Adam would blow the rounding noise of a vanishing gradient up to whole steps.
EPSILON = 1e-4


def _kl_bound(on_particles: Tensor, on_reference: Tensor) -> Tensor:
    return on_particles.mean() - (on_reference.logsumexp(0) - math.log(len(on_reference)))


def _js_bound(on_particles: Tensor, on_reference: Tensor) -> Tensor:
    return F.logsigmoid(-on_particles).mean() + F.logsigmoid(on_reference).mean()


#: Per divergence: the bound that the critic a maximises, and the first variation as a function of a.
DIVERGENCES: dict[str, tuple[Callable[[Tensor, Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "kl": (_kl_bound, lambda a: a),
    "js": (_js_bound, lambda a: F.logsigmoid(-a) / 2),
}


class DensityRatio(nn.Module):
    """A warm-started critic with two hidden layers.

    Its weights and AdamW moments are buffers: checkpoints hold them, and the ensemble's optimiser and DDP's
    gradient averaging never see them.
    """

    theta: Tensor
    moments: Tensor

    def __init__(self, dim: int, hidden: int, steps: int, lr: float, noise: float, seed: int) -> None:
        super().__init__()
        self.steps = steps
        self.lr = lr
        self.noise = noise
        self.seeds = SeedSequence(seed)
        # Each layer is a matrix with its bias as the last row.
        self.shapes = [(fan_in + 1, fan_out) for fan_in, fan_out in pairwise([dim, hidden, hidden, 1])]
        generator = torch.Generator().manual_seed(self.seeds())
        layers = [torch.randn(rows * cols, generator=generator) / rows**0.5 for rows, cols in self.shapes]
        layers[-1].zero_()  # no opinion before the first training step
        self.register_buffer("theta", torch.cat(layers))
        self.register_buffer("moments", torch.zeros(2, len(self.theta)))
        self.updates = SeedSequence(0)  # counts AdamW's steps

    @torch.enable_grad()
    def forward(self, particles: Tensor, reference: Tensor | None, divergence: str = "kl") -> Tensor:
        """Train on `particles` (m, d) against `reference` (n, d), or N(0, I), and return the velocity (m, d)."""
        bound, first_variation = DIVERGENCES[divergence]
        generator = torch.Generator(particles.device).manual_seed(self.seeds())

        def normal(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)

        ours = _repeated(particles.detach())
        theirs = None if reference is None else _repeated(reference)
        for _ in range(self.steps):
            theta = self.theta.detach().requires_grad_()
            others = normal(ours) if theirs is None else theirs + self.noise * normal(theirs)
            values = self._evaluate(theta, torch.cat([ours + self.noise * normal(ours), others]))
            gradient = torch.autograd.grad(bound(values[: len(ours)], values[len(ours) :]), theta)[0]
            if divergence == "kl":  # it ignores the output bias, whose gradient is only rounding
                gradient[-1:].zero_()
            self._ascend(gradient)
        at = particles.detach().requires_grad_()
        return torch.autograd.grad(first_variation(self._evaluate(self.theta, at)).sum(), at)[0]

    @torch.enable_grad()
    def slope(self, particles: Tensor, divergence: str) -> Tensor:
        """The velocity over ∇a (m,): 1 for KL; for JS it vanishes away from the reference."""
        values = self._evaluate(self.theta, particles).detach().requires_grad_()
        return torch.autograd.grad(DIVERGENCES[divergence][1](values).sum(), values)[0].abs()

    def _evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        layers = theta.split([rows * cols for rows, cols in self.shapes])
        for depth, (layer, shape) in enumerate(zip(layers, self.shapes, strict=True)):
            matrix = layer.view(shape)
            x = torch.addmm(matrix[-1], F.silu(x) if depth else x, matrix[:-1])
        return x.squeeze(1)

    def _ascend(self, gradient: Tensor) -> None:
        """One AdamW step. torch's optimiser would keep its moments outside the state dict."""
        step = self.updates()
        mean = self.moments[0].lerp_(gradient, 0.1) / (1 - 0.9**step)
        square = self.moments[1].lerp_(gradient.square(), 0.001) / (1 - 0.999**step)
        self.theta.mul_(1 - self.lr * WEIGHT_DECAY).addcdiv_(mean, square.sqrt() + EPSILON, value=self.lr)


def _repeated(points: Tensor) -> Tensor:
    return points.repeat(math.ceil(MIN_BATCH / len(points)), 1)
