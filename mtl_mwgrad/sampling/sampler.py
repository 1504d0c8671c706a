"""Moving particles toward several distributions at once."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim import Optimizer

from mtl_mwgrad.checks import require_count, require_positive
from mtl_mwgrad.flow.critic import Critic
from mtl_mwgrad.flow.estimators import SVGD, Estimator, KernelEstimator
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.sampling.objectives import Samples, require_points
from mtl_mwgrad.sampling.targets import Objective, Targets, check_objectives
from mtl_mwgrad.ticker import ticking

#: An untrained critic sees no velocity, which is no reason to stop.
CRITIC_WARM_UP = 20


@dataclass(frozen=True)
class SampleResult:
    """The end of a run of T steps, and its history."""

    particles: Tensor  # (m, d)
    weights: Tensor  # (K,), or (m, K) under a per-particle rule
    weight_history: Tensor  # (T, K): after each step, averaged over the particles
    stationarity: Tensor  # (T,): before each step
    snapshots: dict[int, Tensor]  # the particles after that many steps
    converged: bool  # whether `tolerance` ended the run

    @property
    def steps(self) -> int:
        return len(self.stationarity)


def sample(
    objectives: Sequence[Objective],
    x0: Tensor,
    estimator: Estimator | None = None,
    weighting: Weighting | None = None,
    steps: int = 1000,
    *,
    step_size: float | None = None,
    optimizer: Callable[[list[Tensor]], Optimizer] | None = None,
    temperature: float = 1.0,
    tolerance: float | None = None,
    snapshot_every: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SampleResult:
    """Move the particles to a distribution that is Pareto-stationary for the objectives.

    Args:
        objectives: The K targets, each an `Energy` or `Samples`.
        x0: The starting particles (m, d). They are not changed; the result has their dtype and device.
        estimator: By default SVGD, or Critic if a target is given by samples.
        weighting: By default ProjectedGradient.
        steps: The most steps to take.
        step_size: α of a plain step. The default suits targets of about unit scale.
        optimizer: Makes a torch optimiser to take the steps instead, such as `partial(Adam, lr=0.1)`.
        temperature: τ. At 1 the particles sample the energies.
        tolerance: Stop once the stationarity is below this.
        snapshot_every: Keep the particles at the start, at the end, and every so many steps.
        seed: Seeds the critics, the only source of randomness.
        progress: Show the progress of a run that takes a while.
    """
    x0 = torch.as_tensor(x0).detach()
    _check_start(x0, estimator)
    check_objectives(objectives, x0.shape[1], estimator)
    require_count(steps=steps, snapshot_every=snapshot_every)
    require_count(0, seed=seed)
    require_positive(step_size=step_size, tolerance=tolerance)
    if step_size is not None and optimizer is not None:
        raise ValueError("Give step_size or optimizer, not both: an optimiser has its own learning rate.")
    estimator = estimator or (Critic() if any(isinstance(o, Samples) for o in objectives) else SVGD())
    particles = x0.to(torch.promote_types(x0.dtype, torch.float32), copy=True)  # half precision would lose small steps
    shape = (len(objectives), *particles.shape)
    flow = Flow(estimator, weighting or ProjectedGradient(), shape, temperature, seed=seed).to(particles)  # type: ignore[arg-type]
    flow.prepare()
    targets = Targets(objectives, flow, particles, x0.dtype, seed)
    mover = None if optimizer is None else optimizer([particles])

    grams, history, snapshots, converged = [], [], {}, False
    for step in ticking(steps, "Sampling") if progress else range(steps):
        if snapshot_every and step % snapshot_every == 0:
            snapshots[step] = particles.to(x0.dtype, copy=True)
        field = targets.field(particles, step)
        _require_finite(field, step)
        direction = flow.step(field)
        if mover is None:
            particles -= (step_size or targets.default_step_size(particles, field)) * direction
        else:
            particles.grad = direction
            mover.step()
        grams.append(field.gram)
        history.append(flow.mean_weights)
        may_stop = step >= CRITIC_WARM_UP or not isinstance(estimator, Critic)
        if converged := bool(tolerance and may_stop and stationarity(field.gram) < tolerance):
            break

    final = particles.detach().to(x0.dtype)
    if not final.isfinite().all():
        raise FloatingPointError(f"The particles are not finite after step {len(grams) - 1}. Lower step_size.")
    if snapshot_every:
        snapshots[len(grams)] = final.clone()
    return SampleResult(final, flow.weights, torch.stack(history), _stationarities(grams), snapshots, converged)


def _stationarities(grams: list[Tensor]) -> Tensor:
    """Solved together at the end, which is far cheaper than once per step."""
    return torch.cat([stationarity(chunk) for chunk in torch.stack(grams).split(256)])


def _check_start(x0: Tensor, estimator: Estimator | None) -> None:
    require_points("x0", "m", x0)
    if not x0.is_floating_point():
        raise ValueError(f"x0 must hold floats, not {x0.dtype}. Pass x0.float().")
    if len(x0) > 1 and (x0 == x0[0]).all() and isinstance(estimator, KernelEstimator | None):
        warnings.warn("The particles all start at one point, so they will never part. Add noise to x0.", stacklevel=3)


def _require_finite(field: Field, step: int) -> None:
    for index in (~field.gram.diagonal().isfinite()).nonzero().flatten().tolist():
        raise FloatingPointError(
            f"Objective {index} failed at step {step}: its velocity is not finite. Lower step_size."
        )
