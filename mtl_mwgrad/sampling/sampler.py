"""Moving particles toward several distributions at once."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim import Optimizer

from mtl_mwgrad.checks import require_count, require_positive
from mtl_mwgrad.flow.critic import Critic
from mtl_mwgrad.flow.estimators import SVGD, Estimator, Independent
from mtl_mwgrad.flow.field import Field, weighted_sum
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.langevin import Langevin
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.progress import with_progress
from mtl_mwgrad.sampling.curvature import LARGEST_DIM
from mtl_mwgrad.sampling.moves import AcceleratedMove, LangevinMove, Move, OptimizerMove, PlainMove, StepSize
from mtl_mwgrad.sampling.objectives import Samples, require_points
from mtl_mwgrad.sampling.space import Space
from mtl_mwgrad.sampling.stein import narrow_spread_warning, stein_terms
from mtl_mwgrad.sampling.targets import Objective, Targets, check_objectives

#: An untrained critic sees no velocity, which is no reason to stop.
CRITIC_WARM_UP = 20
#: Equal particles are set this far apart, as a share of the start's spread, or of 1 if it has none.
NUDGE = 0.1


@dataclass(frozen=True)
class SampleResult:
    """The end of a run of T steps with m particles and K objectives, and its history.

    Attributes:
        particles: The final particles (m, *S), in the shape of the start.
        weights: The final weights (K,), or (m, K) under a rule that gives each particle its own.
        weight_history: The weights (T, K) after each step, averaged over the particles.
        stationarity: The stationarity (T,) before each step. It is zero at a Pareto-stationary distribution.
        snapshots: By a number of steps, the particles after that many. It is empty without `snapshot_every`.
        converged: Whether `tolerance` ended the run.
        stein_ratio: A check (d,) of each unbounded coordinate: 1 where the spread is right, and less where it is too
            small. It is None with samples as a target, per-particle weights, a temperature of 0, or one particle.
    """

    particles: Tensor
    weights: Tensor
    weight_history: Tensor
    stationarity: Tensor
    snapshots: dict[int, Tensor]
    converged: bool
    stein_ratio: Tensor | None = None

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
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
    accelerate: bool = False,
) -> SampleResult:
    """Move the particles to a distribution that is Pareto-stationary for the objectives.

    Args:
        objectives: The K targets, each an `Energy` or `Samples`.
        x0: The starting particles (m, *S), inside the support. They are not changed, and the result has their dtype
            and device.
        estimator: By default Langevin, whose spread is right in any number of dimensions. Where that cannot serve,
            the default is Critic for targets given by samples, and otherwise SVGD.
        weighting: By default ProjectedGradient.
        steps: The most steps to take.
        step_size: The length α of a plain step. Langevin's default adapts to the targets. The other estimators'
            defaults suit targets with a scale of about 1.
        optimizer: Makes a torch optimiser to take the steps instead, such as `partial(Adam, lr=0.1)`.
        temperature: The weight τ of the entropy. At 1 the particles sample the energies.
        tolerance: Stop once the stationarity is below this.
        snapshot_every: Keep the particles at the start, at the end, and every so many steps.
        seed: Seeds the critics, Langevin's noise and the nudge of equal particles, the only sources of randomness.
        progress: Show the progress of a run that takes a while.
        accelerate: Add momentum to the plain step, after A-MWGraD. Not for Critic or Langevin, which are noisy.
    """
    x0 = torch.as_tensor(x0).detach()
    _check_start(x0)
    check_objectives(objectives, x0.shape[1:], estimator)
    require_count(steps=steps, snapshot_every=snapshot_every)
    require_count(0, seed=seed)
    require_positive(step_size=step_size, tolerance=tolerance)
    start = x0.to(torch.promote_types(x0.dtype, torch.float32), copy=True)  # half precision would lose small steps
    space = Space(objectives, start)
    particles = space.unbounded("x0", start)
    count, dim = particles.shape
    weighting = weighting or ProjectedGradient()
    if estimator is None:
        # Particles that noise keeps moving take no momentum, and their stationarity never falls to a tolerance.
        allows_noise = optimizer is None and not accelerate and tolerance is None
        has_step = step_size is not None or dim <= LARGEST_DIM
        shares_weights = isinstance(weighting, Weighting) and weighting.initial(len(objectives), count).ndim == 1
        estimator = _default_estimator(objectives, allows_noise and has_step and shares_weights)
    flow = Flow(estimator, weighting, (len(objectives), count, dim), temperature, seed=seed).to(particles)
    if flow.weighting.loss_rule is not None:
        raise ValueError(
            f"{type(flow.weighting.loss_rule).__name__} weighs tasks by their losses, and a target's energy is known "
            "only up to a constant. Use a rule that reads gradients, such as ProjectedGradient()."
        )
    flow.prepare()
    if temperature and not isinstance(estimator, Langevin | Independent):
        _part_repeats(particles, seed)
    targets = Targets(objectives, flow, space, particles, x0.dtype, seed)
    move = _choose_move(particles, targets, step_size, optimizer, accelerate)

    grams = []
    history = []
    snapshots = {}
    converged = False
    first_stop = CRITIC_WARM_UP if isinstance(estimator, Critic) else 0
    step_numbers = with_progress(range(steps), "Sampling") if progress else range(steps)
    for step in step_numbers:
        if snapshot_every and step % snapshot_every == 0:
            snapshots[step] = space.bounded(particles).detach().to(x0.dtype, copy=True)
        field = targets.field(particles, step)
        _require_finite(field, step)
        move(particles, field, flow.update(field))
        grams.append(field.gram)
        history.append(flow.mean_weights)
        if tolerance and step >= first_stop and stationarity(field.gram) < tolerance:
            converged = True
            break

    final = space.bounded(particles).detach().to(x0.dtype)
    if not final.isfinite().all():
        raise FloatingPointError(f"The particles are not finite after step {len(grams) - 1}. Lower step_size.")
    if snapshot_every:
        snapshots[len(grams)] = final.clone()
    ratio = _check_spread(particles.detach(), targets, len(grams))
    # Solving for all steps together is far cheaper than solving once per step.
    stationarities = torch.cat([stationarity(chunk) for chunk in torch.stack(grams).split(256)])
    return SampleResult(final, flow.weights, torch.stack(history), stationarities, snapshots, converged, ratio)


def _default_estimator(objectives: Sequence[Objective], suits_langevin: bool) -> Estimator:
    if any(isinstance(objective, Samples) for objective in objectives):
        return Critic()
    return Langevin() if suits_langevin else SVGD()


def _choose_move(
    particles: Tensor,
    targets: Targets,
    step_size: float | None,
    optimizer: Callable[[list[Tensor]], Optimizer] | None,
    accelerate: bool,
) -> Move:
    flow = targets.flow
    if isinstance(flow.estimator, Langevin):
        if optimizer is not None or accelerate:
            raise ValueError(
                f"Langevin cannot be used with {'accelerate' if accelerate else 'optimizer'}: its noise must match "
                "its step, or the spread is wrong. Leave that argument out; the default step adapts to the targets."
            )
        if flow.per_particle:
            raise ValueError(
                f"Langevin samples one weighted energy, and {type(flow.weighting).__name__} gives each particle "
                "different weights. Use a rule with shared weights, such as MinNorm(), or estimator=SVGD()."
            )
        if step_size is None and flow.dim > LARGEST_DIM:
            raise ValueError(
                f"Langevin's default step fits a d×d matrix, for at most {LARGEST_DIM} dimensions, and x0 has "
                f"{flow.dim}. Give step_size: about a tenth of the variance along the targets' narrowest direction."
            )
        return LangevinMove(step_size, flow.temperature, flow.seed, particles.device)
    if accelerate and isinstance(flow.estimator, Critic):
        raise ValueError(
            "accelerate cannot be used with the Critic, which targets given by samples need: momentum adds up the "
            "critic's noise. Leave accelerate out, or use SVGD() or Blob() on energies."
        )
    if optimizer is None:
        size: StepSize = targets.default_step_size if step_size is None else lambda *_: step_size
        return AcceleratedMove(size) if accelerate else PlainMove(size)
    if step_size is not None:
        raise ValueError("Give step_size or optimizer, not both: an optimiser has its own learning rate.")
    if accelerate:
        raise ValueError("Give accelerate or optimizer, not both: for momentum, choose an optimiser that has it.")
    return OptimizerMove(optimizer([particles]))


def _check_spread(particles: Tensor, targets: Targets, steps: int) -> Tensor | None:
    """Return the Stein ratio (d,) under the final weights, and warn if it is far too small."""
    flow = targets.flow
    if targets.critics or flow.per_particle or not flow.temperature or len(particles) == 1:
        return None
    gradients = targets.gradients(particles, steps)
    gradient = weighted_sum(flow.weights / flow.weights.sum(), gradients) / flow.temperature
    seeks_modes = isinstance(flow.estimator, Independent)
    warning = None if seeks_modes else narrow_spread_warning(particles, gradient, flow.estimator)
    if warning:
        warnings.warn(warning, stacklevel=3)
    return stein_terms(particles, gradient).mean(0)


def _check_start(x0: Tensor) -> None:
    require_points("x0", "m", x0)
    if not x0.is_floating_point():
        raise ValueError(f"x0 must hold floats, not {x0.dtype}. Pass x0.float().")


def _part_repeats(particles: Tensor, seed: int) -> None:
    """Nudge each of the `particles` (m, d) that equals an earlier one. Without noise, the two would never part."""
    rows = particles.cpu()
    distinct, places = rows.unique(dim=0, return_inverse=True)
    order = torch.arange(len(rows))
    first = torch.full((len(distinct),), len(rows)).scatter_reduce(0, places, order, "amin")
    is_repeat = first[places] != order
    spread = rows.std(0, correction=0)
    noise = torch.randn(rows.shape, generator=torch.Generator().manual_seed(seed), dtype=rows.dtype)
    nudges = NUDGE * spread.where(spread > 0, 1) * noise * is_repeat[:, None]
    particles += nudges.to(particles.device)


def _require_finite(field: Field, step: int) -> None:
    is_finite = field.gram.diagonal().isfinite().tolist()
    if not all(is_finite):
        index = is_finite.index(False)
        raise FloatingPointError(
            f"Objective {index} failed at step {step}: its velocity is not finite. Lower step_size."
        )
