"""The particles' spread against closed forms, and the Stein ratio that reports it."""

import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.flow.kernel import rbf
from mtl_mwgrad.sampling.stein import narrow_spread_warning

sample = partial(mw.sample, progress=False)


def bowl(x):
    return x.square().sum(1) / 2


class Gaussians:
    """Two targets with one covariance. Under any weights, their weighted energy is a Gaussian with that covariance."""

    def __init__(self, dim, narrowest, widest, correlated=False):
        axes = torch.linalg.qr(torch.randn(dim, dim)).Q if correlated else torch.eye(dim)
        self.whitening = axes / torch.logspace(math.log10(narrowest), math.log10(widest), dim)
        self.whitened_means = torch.randn(2, dim)
        self.objectives = [mw.Energy(lambda x, at=at: bowl(x @ self.whitening - at)) for at in self.whitened_means]

    def whitened(self, result):
        """N(0, I) if the particles are right."""
        return result.particles @ self.whitening - result.weights / result.weights.sum() @ self.whitened_means


def assert_standard_normal(z):
    """Each bound is about four standard errors."""
    m, dim = z.shape
    assert z.mean(0).abs().max() < 4 / m**0.5
    assert (z.std(0) - 1).abs().max() < 4 / (2 * m) ** 0.5
    assert abs(z.square().mean() - 1) < 4 * (2 / (m * dim)) ** 0.5


@pytest.mark.parametrize(
    ("particles", "dim", "narrowest", "widest", "correlated"),
    [
        (400, 2, 1e-4, 1e-4, False),
        (400, 2, 1e4, 1e4, False),
        (400, 10, 1e-3, 1e3, False),
        (50, 100, 0.1, 10, True),  # fewer particles than dimensions
    ],
)
def test_langevins_default_step_suits_any_gaussian(particles, dim, narrowest, widest, correlated):
    targets = Gaussians(dim, narrowest, widest, correlated)
    result = sample(targets.objectives, torch.randn(particles, dim) + 3, mw.Langevin(), steps=130)
    assert_standard_normal(targets.whitened(result))


@pytest.mark.parametrize("rule", [mw.MinNorm(), mw.Fixed([3, 1]), mw.TorchJD("UPGrad", {"pref_vector": [2, 2]})])
def test_langevin_serves_every_rule_with_shared_weights(rule):
    targets = Gaussians(5, 0.3, 3, correlated=True)
    result = sample(targets.objectives, torch.randn(400, 5), mw.Langevin(), rule, steps=70)
    assert_standard_normal(targets.whitened(result))


@pytest.mark.parametrize("options", [{}, {"weighting": mw.MinNorm()}, {"step_size": 0.05}])
def test_the_default_has_the_right_spread_in_many_dimensions(options):
    targets = Gaussians(20, 1, 1)
    result = sample(targets.objectives, torch.randn(100, 20) / 10, steps=130, **options)
    assert_standard_normal(targets.whitened(result))


@pytest.mark.filterwarnings("ignore:The particles' spread")
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"optimizer": torch.optim.Adam}, mw.SVGD),
        ({"accelerate": True}, mw.SVGD),
        ({"tolerance": 1e-3}, mw.SVGD),
        ({"weighting": mw.PerParticleMinNorm()}, mw.SVGD),
        ({"x0": torch.eye(3, 3000)}, mw.SVGD),
        ({"x0": torch.eye(3, 3000), "step_size": 0.1}, mw.Langevin),
        ({"objectives": [mw.Energy(bowl), mw.Samples(torch.eye(2))]}, mw.Critic),
    ],
)
def test_the_default_is_another_only_where_langevin_cannot_serve(options, expected):
    call = partial(sample, **{"objectives": [mw.Energy(bowl)], "x0": torch.randn(9, 2), "steps": 2} | options)
    assert torch.equal(call().particles, call(estimator=expected()).particles)


def test_langevin_follows_the_weighted_energy_and_the_temperature():
    objectives = [mw.Energy(bowl), mw.Energy(lambda x: 9 * bowl(x - 1))]  # their mean has precision 5 and mode 0.9
    result = sample(objectives, torch.zeros(1000, 3), mw.Langevin(), mw.Uniform(), steps=60, temperature=4)
    assert_standard_normal((result.particles - 0.9) / (4 / 5) ** 0.5)
    assert_close(result.stein_ratio, torch.ones(3), rtol=0, atol=0.2)


@pytest.mark.parametrize(
    ("energy", "start", "mean", "deviation"),
    [
        (lambda x: x.abs().sum(1), 30, 0, 2**0.5),  # a kink, and no curvature elsewhere
        (lambda x: (x.exp() - x).sum(1), -20, -0.5772, math.pi / 6**0.5),  # a flat stretch that ends in a wall
    ],
)
def test_langevins_default_step_suits_targets_that_are_not_gaussian(energy, start, mean, deviation):
    particles = sample([mw.Energy(energy)], torch.randn(2000, 1) + start, mw.Langevin(), steps=250).particles
    assert particles.mean() == pytest.approx(mean, abs=0.12)
    assert particles.std() == pytest.approx(deviation, rel=0.1)


def test_a_given_step_size_is_the_textbook_langevin_step():
    x0 = torch.randn(4000, 2)
    moved = sample([mw.Energy(bowl)], x0, mw.Langevin(), steps=1, step_size=0.3, temperature=2).particles
    assert_standard_normal((moved - 0.7 * x0) / (2 * 0.3 * 2) ** 0.5)


def test_the_seed_alone_decides_langevins_noise():
    x0, state = torch.randn(10, 2), torch.get_rng_state()
    first, again, other = (sample([mw.Energy(bowl)], x0, mw.Langevin(), steps=3, seed=s).particles for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_a_collapsed_axis_is_reported_and_standardizing_mends_it():
    targets, x0 = Gaussians(2, 0.3, 3), torch.randn(50, 2) * torch.tensor([0.3, 3])
    with pytest.warns(UserWarning, match=r"along 1 of 2 coordinates.*Langevin\(\).*Blob\(standardize=True\)"):
        collapsed = sample(targets.objectives, x0, mw.Blob(), steps=100)
    assert_close(collapsed.stein_ratio, targets.whitened(collapsed).var(0, correction=0), rtol=0, atol=1e-4)
    mended = sample(targets.objectives, x0, mw.Blob(standardize=True), steps=100)
    assert_close(targets.whitened(mended).std(0), torch.ones(2), rtol=0, atol=0.15)


def test_a_kernels_shrinking_in_many_dimensions_is_reported():
    with pytest.warns(UserWarning, match=r"along 10 of 10 coordinates.*use estimator=Langevin\(\)\.$"):
        sample([mw.Energy(bowl)], torch.randn(50, 10), mw.SVGD(), steps=200)


def test_a_collapse_along_a_diagonal_is_reported():
    x = torch.randn(200, 4)
    assert narrow_spread_warning(x, x, mw.SVGD()) is None
    flat = x - x.mean(1, keepdim=True)
    assert "1 of 4 principal axes" in narrow_spread_warning(flat, flat, mw.SVGD())


@pytest.mark.parametrize("particles", [2, 5, 20, 50])
def test_exact_draws_from_langevin_raise_no_warning(particles):
    x = torch.randn(particles, 1000)
    assert narrow_spread_warning(x, x, mw.Langevin()) is None


@pytest.mark.parametrize(
    "options",
    [
        {"temperature": 0},
        {"weighting": mw.PerParticleMinNorm()},
        {"objectives": [mw.Samples(torch.eye(2))]},
        {"x0": torch.ones(1, 2)},
    ],
)
def test_there_is_no_ratio_where_steins_identity_does_not_apply(options):
    assert (
        sample(**{"objectives": [mw.Energy(bowl)], "x0": torch.randn(9, 2), "steps": 1} | options).stein_ratio is None
    )


def test_particles_that_end_outside_the_support_are_refused():
    with pytest.raises(FloatingPointError, match=r"step 1: its energy is not finite.*`support`"):
        sample([mw.Energy(lambda x: x.sqrt().sum(1))], torch.rand(5, 1), steps=1, step_size=100)


@pytest.mark.parametrize("estimator", [mw.SVGD(), mw.Blob(), mw.Critic(steps=2)], ids=["SVGD", "Blob", "Critic"])
@pytest.mark.parametrize("x0", [torch.zeros(40, 1), torch.tensor([[-1.0], [1.0]]).repeat(20, 1)], ids=["one", "two"])
def test_particles_that_start_at_few_points_part(estimator, x0):
    particles = sample([mw.Energy(bowl)], x0, estimator, steps=150).particles
    assert len(particles.unique()) == 40
    assert particles.std() == pytest.approx(1, abs=0.2)


def test_the_standardized_kernels_gradient_is_its_derivative():
    x = torch.randn(6, 3, dtype=torch.float64) * torch.tensor([0.01, 1, 100])
    moving = x.clone().requires_grad_()
    matrix = (-0.4 * ((moving[:, None] - x) / x.std(0, correction=0)).square().sum(2)).exp()
    kernel = rbf(x, 0.4, standardize=True)
    assert_close((kernel.matrix, kernel.gradient(1.0)), (matrix, torch.autograd.grad(matrix.sum(), moving)[0]))
