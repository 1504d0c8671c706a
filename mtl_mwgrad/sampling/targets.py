"""The velocity field of a list of objectives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mtl_mwgrad.flow.critic import Critic
from mtl_mwgrad.flow.density_ratio import DensityRatio
from mtl_mwgrad.flow.estimators import Estimator, Independent
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.sampling.objectives import Energy, Samples
from mtl_mwgrad.sampling.space import Space

Objective = Energy | Samples


def check_objectives(objectives: Sequence[Objective], shape: torch.Size, estimator: Estimator | None) -> None:
    """`shape` is that of one particle."""
    if not isinstance(objectives, Sequence) or not objectives:
        raise ValueError("objectives must be a list with at least one Energy(g) or Samples(y).")
    for index, objective in enumerate(objectives):
        if not isinstance(objective, Objective):
            raise TypeError(f"Objective {index} is a {type(objective).__name__}. Wrap it in Energy or Samples.")
        if objective.shape is not None and objective.shape.numel() != shape.numel():
            raise ValueError(
                f"Objective {index} has dimension {objective.shape.numel()}, but x0 has dimension {shape.numel()}."
            )
        if objective.shape and objective.shape != shape:  # a scalar suits (m,) and (m, 1) alike
            raise ValueError(
                f"Objective {index} has shape {tuple(objective.shape)}, but x0's rows have {tuple(shape)}."
            )
        if isinstance(objective, Samples) and not isinstance(estimator, Critic | None):
            raise ValueError(
                f"Objective {index} is given by Samples, and {type(estimator).__name__} needs an energy's "
                "gradient. Use estimator=Critic()."
            )


class _SampleCritic:
    """The critic of one `Samples` objective. Its inputs are centred on the samples' mean."""

    def __init__(self, objective: Samples, network: DensityRatio, like: Tensor, space: Space) -> None:
        self.network = network.to(like)
        self.divergence = objective.divergence
        rows = space.unbounded("Samples' y", objective.y.to(like))  # a bijection changes no divergence
        self.centre = rows.mean(0)
        self.samples = rows - self.centre

    def velocity(self, particles: Tensor) -> Tensor:
        return self.network(particles - self.centre, self.samples, self.divergence)

    def slope(self, particles: Tensor) -> Tensor:
        return self.network.slope(particles - self.centre, self.divergence)


class Targets:
    """The objectives, with a critic for each one that is given by samples.

    Args:
        like: Particles (m, d) with the dtype and the device to compute in.
        dtype: The dtype of the points that the energies are called with.
    """

    def __init__(
        self, objectives: Sequence[Objective], flow: Flow, space: Space, like: Tensor, dtype: torch.dtype, seed: int
    ) -> None:
        self.objectives = objectives
        self.flow = flow
        self.space = space
        self.dtype = dtype
        #: By the index of their objective.
        self.critics: dict[int, _SampleCritic] = {}
        for index, objective in enumerate(objectives):
            if isinstance(objective, Samples) and isinstance(flow.estimator, Critic):
                network = flow.estimator.make_network(like.shape[1], seed + 1 + index)
                self.critics[index] = _SampleCritic(objective, network, like, space)

    def gradients(self, particles: Tensor, step: int) -> Tensor:
        """(K, m, d): each energy's gradient, or the critic's velocity for a target given by samples."""
        return torch.stack([self._gradient(index, particles, step) for index in range(len(self.objectives))])

    def field(self, particles: Tensor, step: int) -> Field:
        gradients = self.gradients(particles, step)
        if len(self.critics) == len(self.objectives):
            return Field(gradients)
        mixing, entropy = self.flow.interaction(particles)
        if not self.critics or entropy is None:
            return Field(gradients, mixing, entropy)
        # A critic of samples estimates the whole velocity: only the energies lack their entropy term.
        energies = [index for index in range(len(gradients)) if index not in self.critics]
        gradients[energies] += entropy
        return Field(gradients)

    def default_step_size(self, particles: Tensor, field: Field) -> Tensor | float:
        """The estimator's step, divided by any factor that damps the velocities (SVGD's mixing, or JS's slope).

        This changes how fast the particles move, but not where they come to rest.
        """
        size = self.flow.estimator.default_step_size
        if field.mixing is not None:
            return size / field.mixing.sum(1).max()
        if len(self.critics) < len(self.objectives):
            return size
        slopes = torch.stack([critic.slope(particles) for critic in self.critics.values()]).amax(0)
        return size / slopes.clamp(min=1e-30)[:, None]

    def _gradient(self, index: int, particles: Tensor, step: int) -> Tensor:
        objective = self.objectives[index]
        where = f"Objective {index} failed at step {step}"
        points = self.space.bounded(particles)
        try:
            if isinstance(objective, Energy):
                gradient = objective.gradient(points.to(self.dtype)).to(particles.dtype)
                # Without an entropy term the particles seek the modes, which the Jacobian would shift.
                temperature = 0 if isinstance(self.flow.estimator, Independent) else self.flow.temperature
                gradient = self.space.pulled_back(gradient, particles, temperature)
            else:
                gradient = self.critics[index].velocity(particles)
            if not gradient.isfinite().all():
                raise FloatingPointError("its gradient is not finite")
        except FloatingPointError as error:
            if step == 0:
                cure = "Start where the target has mass."
            else:
                cure = "Lower step_size, or give a bounded Energy its `support`."
            raise FloatingPointError(f"{where}: {error}. {cure}") from None
        except (ValueError, RuntimeError, IndexError) as error:
            # These are torch's words. It happens with a shifted distribution, for example, which declares no support.
            if "within the support" in str(error):
                raise ValueError(f"{where}: a particle is outside its support. Give Energy a `support`.") from error
            raise ValueError(f"{where}, on particles of shape {tuple(points.shape)}: {error}") from error
        return gradient
