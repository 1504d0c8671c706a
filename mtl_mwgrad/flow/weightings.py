"""Rules that weigh the objectives: a Gram matrix in, weights out."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.scalarizers import LossRule
from mtl_mwgrad.flow.simplex import min_norm_weights, project_to_simplex


class Weighting(nn.Module):
    """Maps a Gram (K, K) and the current weights (K,) to the next weights."""

    #: False if the weights do not depend on the Gram, which spares training the backward pass per task.
    adaptive: bool = True
    #: True if the rule refines its weights after the move; otherwise it solves for them before the move.
    incremental: ClassVar[bool] = False

    @property
    def loss_rule(self) -> LossRule | None:
        """What sets the weights at each batch, if this rule reads the tasks' losses in place of a Gram."""
        return None

    def initial(self, num_objectives: int, num_particles: int) -> Tensor:
        """The weights before the first step, in float64."""
        return torch.full((num_objectives,), 1 / num_objectives, dtype=torch.float64)

    def prepare(self) -> None:
        """Called before the first step: the place to import optional packages, and to fail early."""

    def gram(self, field: Field | GramField) -> Tensor:
        """The Gram that this rule reads."""
        return field.gram

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        """The next weights. Each rule defines this."""
        raise NotImplementedError


class ProjectedGradient(Weighting):
    """MWGraD's rule (Nguyen et al., 2025): w ← project_to_simplex(w - β G w / trace G).

    Args:
        beta: The step size β. With `normalize`, any β up to 1 is stable at every scale.
        normalize: False takes the paper's step, which does not divide by the trace.
    """

    incremental = True

    def __init__(self, beta: float = 0.05, normalize: bool = True) -> None:
        super().__init__()
        require_positive(beta=beta)
        self.beta = beta
        self.normalize = normalize

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        if self.normalize:
            gram = gram / gram.diagonal().sum().clamp(min=torch.finfo(gram.dtype).tiny)
        return project_to_simplex(weights - self.beta * gram @ weights)


class MinNorm(Weighting):
    """The weights of the shortest combined velocity, solved exactly. With SVGD this is MT-SGD.

    Args:
        rkhs: Measure SVGD's velocities in the kernel's space, as MT-SGD does (Phan et al., 2022).
            False measures them at the particles, like those of every other estimator.
    """

    def __init__(self, rkhs: bool = True) -> None:
        super().__init__()
        self.rkhs = rkhs

    def gram(self, field: Field | GramField) -> Tensor:
        if self.rkhs and isinstance(field, Field) and field.mixing is not None:
            return field.rkhs_gram()
        return field.gram

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        return min_norm_weights(gram)


class PerParticleMinNorm(Weighting):
    """Separate minimum-norm weights for each particle (m, K): MOO-SVGD with SVGD, MGDA with Independent."""

    def initial(self, num_objectives: int, num_particles: int) -> Tensor:
        return super().initial(num_objectives, num_particles).repeat(num_particles, 1)

    def gram(self, field: Field | GramField) -> Tensor:
        return field.particle_grams()

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        return min_norm_weights(gram)


class Uniform(Weighting):
    """1/K for every objective."""

    adaptive = False

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        return weights


class Fixed(Uniform):
    """Weights of your choice, scaled to sum to one.

    Args:
        weights: One non-negative number per task or objective, in their order.
    """

    def __init__(self, weights: list[float]) -> None:
        super().__init__()
        self.weights = [float(weight) for weight in weights]
        if not (all(0 <= weight < math.inf for weight in self.weights) and sum(self.weights) > 0):
            raise ValueError(f"Fixed weights must be finite, non-negative and not all zero, not {weights}.")

    def initial(self, num_objectives: int, num_particles: int) -> Tensor:
        if len(self.weights) != num_objectives:
            raise ValueError(
                f"Fixed has {len(self.weights)} weights for {num_objectives} tasks or objectives: give one each."
            )
        return torch.tensor(self.weights, dtype=torch.float64) / sum(self.weights)
