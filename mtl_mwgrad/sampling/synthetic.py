"""The paper's synthetic problem: four mixtures that have only their small mode at the origin in common."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.critic import Critic
from mtl_mwgrad.flow.estimators import SVGD, Blob, Estimator, KernelEstimator
from mtl_mwgrad.flow.langevin import Langevin
from mtl_mwgrad.flow.weightings import MinNorm, PerParticleMinNorm, ProjectedGradient, Weighting
from mtl_mwgrad.sampling.objectives import Energy, Samples
from mtl_mwgrad.sampling.sampler import SampleResult, sample
from mtl_mwgrad.sampling.targets import Objective

#: Per target, the means of its outer and its inner mode.
MEANS = torch.tensor([[[4, -4], [0, 0.1]], [[-4, 4], [0, -0.1]], [[-4, -4], [0.1, 0]], [[4, 4], [-0.1, 0]]])
MODE_WEIGHTS = torch.tensor([0.7, 0.3])
SAMPLES_PER_TARGET = 30
#: A particle this near to the origin counts as being in the shared mode.
RADIUS = 3
#: The share of its first value that the stationarity must fall to, where runs are compared for speed.
SETTLED = 1e-3

STARTS: dict[str, Callable[[int], Tensor]] = {
    "paper": lambda count: torch.randn(count, 2),
    "wide": lambda count: torch.rand(count, 2) * 12 - 6,
}


class Method(NamedTuple):
    title: str
    estimator: type[Estimator]
    weighting: type[Weighting] = ProjectedGradient
    divergence: str | None = None  # None takes the targets as energies


PAPER_METHODS = {
    "moo_svgd": Method("MOO-SVGD", SVGD, PerParticleMinNorm),
    "mt_sgd": Method("MT-SGD", SVGD, MinNorm),
    "mwgrad_svgd": Method("MWGraD-SVGD", SVGD),
    "mwgrad_blob": Method("MWGraD-Blob", Blob),
    "mwgrad_nn": Method("MWGraD-NN", Critic),
    "kl": Method("MWGraD, KL to samples", Critic, divergence="kl"),
    "js": Method("MWGraD, JS to samples", Critic, divergence="js"),
}
METHODS = PAPER_METHODS | {"langevin": Method("MWGraD-Langevin", Langevin)}


class Problem(NamedTuple):
    start: Tensor  # (m, 2)
    samples: Tensor  # (4, 30, 2)
    seed: int


def energy(means: Tensor, x: Tensor) -> Tensor:
    """The energy (m,) at `x` (m, 2) of the mixture of unit Gaussians with `means` (2, 2)."""
    return -(MODE_WEIGHTS.log() - (x[:, None] - means).square().sum(2) / 2).logsumexp(1)


def draw_problem(start: str, particles: int = 50, seed: int = 0) -> Problem:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        centres = torch.stack([means[MODE_WEIGHTS.multinomial(SAMPLES_PER_TARGET, True)] for means in MEANS])
        samples = centres + torch.randn_like(centres)
        return Problem(STARTS[start](particles), samples, seed)


def solve(problem: Problem, method: Method, steps: int, literal: bool = False, **options: Any) -> SampleResult:
    """Run one method. `literal` takes the paper's settings in place of this package's defaults."""
    objectives: list[Objective] = [Energy(partial(energy, means)) for means in MEANS]
    if method.divergence is not None:
        objectives = [Samples(y, method.divergence) for y in problem.samples]
    estimator = method.estimator()
    weighting = method.weighting()
    if literal:
        if issubclass(method.estimator, KernelEstimator):
            estimator = method.estimator(gamma=0.01)
        elif method.estimator is Critic:
            estimator = Critic(steps=20, standardize=False)
        # The paper sums over the particles where this package averages: in SVGD's velocity, and in the Gram.
        m = len(problem.start)
        velocity_factor = m if method.estimator is SVGD else 1
        options["step_size"] = 1e-4 * velocity_factor
        if method.weighting is ProjectedGradient:
            weighting = ProjectedGradient(beta=1e-3 * m * velocity_factor**2, normalize=False)
    return sample(objectives, problem.start, estimator, weighting, steps, seed=problem.seed, **options)


def steps_to_settle(result: SampleResult) -> int | None:
    """The steps until the stationarity first fell below `SETTLED` times its first value, if it ever did."""
    settled_steps = (result.stationarity < SETTLED * result.stationarity[0]).nonzero()
    return int(settled_steps[0]) if len(settled_steps) else None


def share_near_origin(particles: Tensor) -> float:
    return (particles.norm(dim=1) < RADIUS).float().mean().item()
