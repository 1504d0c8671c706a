"""The ways to move the particles along a velocity field. Each changes the particles (m, d) in place."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from mtl_mwgrad.flow.field import Field, weighted_sum
from mtl_mwgrad.flow.seeded import SeedSequence
from mtl_mwgrad.sampling.curvature import Curvature

#: The step size α, given the particles and their field.
StepSize = Callable[[Tensor, Field], Tensor | float]


class Move(Protocol):
    def __call__(self, particles: Tensor, field: Field, weights: Tensor) -> None: ...


class PlainMove:
    """The paper's step: x ← x - α Σ_k w_k v[k]."""

    def __init__(self, step_size: StepSize) -> None:
        self.step_size = step_size

    def __call__(self, particles: Tensor, field: Field, weights: Tensor) -> None:
        particles -= self.step_size(particles, field) * field.direction(weights)


class OptimizerMove:
    """A torch optimiser takes the direction as the particles' gradient."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer

    def __call__(self, particles: Tensor, field: Field, weights: Tensor) -> None:
        particles.grad = field.direction(weights)
        self.optimizer.step()


class AcceleratedMove:
    """After A-MWGraD (Nguyen et al., 2026). At step n: u ← (n - 1)/(n + 2) u - √α Σ_k w_k v[k], and x ← x + √α u.

    When the momentum u points uphill, n starts again from 1 (the restart of O'Donoghue and Candès, 2015). Without
    that the particles swing about their resting places, and in the end converge more slowly than with plain steps.
    """

    def __init__(self, step_size: StepSize) -> None:
        self.step_size = step_size
        self.steps = 0
        self.momentum: Tensor | float = 0.0

    def __call__(self, particles: Tensor, field: Field, weights: Tensor) -> None:
        direction = field.direction(weights)
        is_uphill = (direction * self.momentum).sum() > 0
        self.steps = 1 if is_uphill else self.steps + 1
        root = self.step_size(particles, field) ** 0.5
        self.momentum = (self.steps - 1) / (self.steps + 2) * self.momentum - root * direction
        particles += root * self.momentum


class LangevinMove:
    """A gradient step on the weighted energy, plus noise.

    With a `step_size` this is the textbook step, whose spread is too wide by a share of order α. Without one, the
    step is preconditioned by the measured `Curvature`, and each step's noise is the mean of two successive draws
    (Leimkuhler and Matthews, 2013). That makes the spread exact for a Gaussian at any stable step.
    """

    def __init__(self, step_size: float | None, temperature: float, seed: int, device: torch.device) -> None:
        self.step_size = step_size
        self.temperature = temperature
        # With `seed` itself, the first noise would repeat a start that was drawn after torch.manual_seed(seed).
        self.generator = torch.Generator(device).manual_seed(SeedSequence(seed + 1)())
        self.curvature: Curvature | None = None
        self.last_draw: Tensor | float = 0.0

    def __call__(self, particles: Tensor, field: Field, weights: Tensor) -> None:
        total = weights.sum().item()
        if not total > 0:
            raise ValueError(
                f"Langevin needs weights with a positive sum, and the rule gave {weights.tolist()}. "
                "Choose a rule such as ProjectedGradient()."
            )
        weights = weights / total  # some of TorchJD's do not sum to one, which would change the temperature
        gradient = weighted_sum(weights, field.gradients)
        draw = torch.randn(particles.shape, generator=self.generator, dtype=particles.dtype, device=particles.device)
        if self.step_size is not None:
            particles += self._displacement(self.step_size, gradient, draw)
            return
        if self.curvature is None:
            self.curvature = Curvature(particles, field.gradients)
        else:
            self.curvature.observe(particles, field.gradients, weights)
        noise = (draw + self.last_draw) / 2
        self.last_draw = draw
        basis = self.curvature.basis
        whitened_gradient = gradient.to(basis) @ basis.T
        particles += self._displacement(self.curvature.step_size, whitened_gradient, noise) @ basis

    def _displacement(self, step_size: float, gradient: Tensor, noise: Tensor) -> Tensor:
        return math.sqrt(2 * step_size * self.temperature) * noise - step_size * gradient
