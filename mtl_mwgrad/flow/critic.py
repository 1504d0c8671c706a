"""The estimator that learns ∇log q with a neural network (the paper's MWGraD-NN)."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from mtl_mwgrad.checks import require_count, require_positive
from mtl_mwgrad.flow.density_ratio import DensityRatio
from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.kernel import Reduce, standardized

LARGEST_UNPROJECTED_DIM = 1024
DEFAULT_PROJECTION_DIM = 32


class Critic(Estimator):
    """r_i = ∇f(x_i) + ∇log p(x_i), with p = N(0, I) and f trained to maximise mean_q f - log mean_p exp f.

    Args:
        hidden: Units in each of the critic's two hidden layers.
        steps: AdamW steps of the critic per move of the particles.
        lr: The critic's learning rate.
        noise: Standard deviation of the noise on the critic's inputs. It stops the critic from memorising
            the particles.
        projection_dim: Show the critic a fixed random projection of this size. By default particles of more
            than 1024 coordinates are projected to 32.
        standardize: Give the particles zero mean and unit variance first, so that p covers them wherever
            they are. False is the paper's estimator, which is accurate only near N(0, I).
    """

    accepts_outputs = False  # outputs change with every batch, so a warm start would mean nothing
    default_step_size = 0.02
    signs: Tensor | None

    def __init__(
        self,
        hidden: int = 50,
        steps: int = 5,
        lr: float = 0.01,
        noise: float = 0.3,
        projection_dim: int | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__()
        require_count(hidden=hidden, steps=steps, projection_dim=projection_dim)
        require_positive(lr=lr)
        require_positive(noise=noise, or_zero=True)
        self.hidden = hidden
        self.steps = steps
        self.lr = lr
        self.noise = noise
        self.projection_dim = projection_dim
        self.standardize = standardize

    def make_network(self, dim: int, seed: int) -> DensityRatio:
        return DensityRatio(dim, self.hidden, self.steps, self.lr, self.noise, seed)

    def setup(self, dim: int, seed: int) -> None:
        default = DEFAULT_PROJECTION_DIM if dim > LARGEST_UNPROJECTED_DIM else dim
        width = min(self.projection_dim or default, dim)
        signs = None
        if width < dim:
            # Summing randomly signed slices is a projection with orthogonal rows in O(d) memory.
            shape = (math.ceil(dim / width), width)
            generator = torch.Generator().manual_seed(seed)
            signs = 2 * torch.randint(2, shape, generator=generator, dtype=torch.int8) - 1
        self.register_buffer("signs", signs)
        self.network = self.make_network(width, seed)

    def forward(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        if self.signs is None:
            return Interaction(entropy=self._log_density_gradient(points))
        m, dim = points.shape
        projection = self.signs.to(points.dtype) / len(self.signs) ** 0.5
        slices = F.pad(points, (0, projection.numel() - dim)).view(m, *projection.shape)
        gradient = self._log_density_gradient((slices * projection).sum(1))
        return Interaction(entropy=(gradient[:, None] * projection).flatten(1)[:, :dim])

    def _log_density_gradient(self, x: Tensor) -> Tensor:
        """The estimate of ∇log q at each particle."""
        if not self.standardize:
            return self.network(x, None) - x
        z, scale = standardized(x)
        gradient = (self.network(z, None) - z) / scale
        return gradient - gradient.mean(0)  # ∇log q has zero mean under q, so any mean is the critic's error
