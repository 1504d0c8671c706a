"""Targets on a bounded support, and particles that are not vectors."""

from functools import partial

import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints
from torch.testing import assert_close

import mtl_mwgrad as mw

sample = partial(mw.sample, progress=False)
GAMMA = D.Gamma(2.0, 3.0)
SHIFTED = D.TransformedDistribution(GAMMA, D.AffineTransform(5.0, 1.0))  # torch declares it unbounded
TARGETS = {
    "gamma": GAMMA,
    "gamma with a pole": D.Gamma(0.7, 1.0),
    "beta": D.Beta(2.0, 5.0),
    "dirichlet": D.Dirichlet(torch.tensor([1.0, 2, 5])),
    "uniform": D.Uniform(torch.tensor([-3.0, 1]), torch.tensor([-1.0, 7])),
    "mixture": D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Gamma(torch.tensor([2.0, 4]), 1.0)),
    "matrix": D.Independent(D.Gamma(torch.arange(2.0, 8).view(2, 3), 2.0), 2),
    "two simplices": D.Dirichlet(torch.arange(2.0, 8).view(2, 3)),
    "unbounded matrix": D.MultivariateNormal(torch.arange(6.0).view(3, 2), torch.eye(2)),
}


def start(target, count):
    """Close together, and not where the target's mean is."""
    transform = D.biject_to(getattr(target.support, "base_constraint", target.support))
    return transform(1 + torch.randn(transform.inverse_shape(target.sample((count,)).shape)) / 4)


def assert_moments(particles, target):
    assert target.support.check(particles).all()
    assert ((particles.mean(0) - target.mean) / target.stddev).abs().max() < 0.08
    assert (particles.std(0) / target.stddev - 1).abs().max() < 0.08


@pytest.mark.parametrize("name", TARGETS)
def test_langevin_recovers_the_moments_of_a_distribution_of_any_support_and_shape(name):
    x0 = start(TARGETS[name], 4000)
    result = sample([mw.Energy(TARGETS[name])], x0, mw.Langevin(), steps=200, snapshot_every=200)
    assert_moments(result.particles, TARGETS[name])
    assert_close(result.snapshots, {0: x0, 200: result.particles})


@pytest.mark.parametrize("name", ["gamma", "beta", "dirichlet"])
def test_svgd_recovers_them(name):
    result = sample([mw.Energy(TARGETS[name])], start(TARGETS[name], 150), mw.SVGD(), steps=500)
    assert_moments(result.particles, TARGETS[name])


def test_the_temperature_and_the_modes_are_those_of_the_bounded_density():
    energy, x0 = mw.Energy(lambda x: 3 * x - x.log(), support=constraints.positive), start(GAMMA, 4000)
    assert_moments(sample([energy], x0, mw.Langevin(), steps=200, temperature=0.25).particles, D.Gamma(5.0, 12.0))
    assert_close(
        sample([energy], x0[:3], mw.Independent(), steps=300, step_size=0.1).particles, torch.full((3,), 1 / 3)
    )


def test_objectives_share_a_support_and_an_unbounded_one_is_restricted_to_it():
    objectives = [mw.Energy(lambda x: 6 * x), mw.Energy(D.Gamma(7.0, 3.0))]
    objectives.append(mw.Energy(lambda x: 3 * x, constraints.positive))
    result = sample(objectives, start(GAMMA, 4000), mw.Langevin(), mw.Uniform(), steps=200)
    assert_moments(result.particles, D.Gamma(3.0, 4.0))


@pytest.mark.parametrize("as_function", [False, True])
def test_leaving_the_support_is_noticed_though_torch_compile_has_turned_validation_off(as_function, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", False)
    target = D.TransformedDistribution(D.Exponential(1.0), D.AffineTransform(5.0, 1.0))  # finite below 5 too
    energy = mw.Energy((lambda x: -target.log_prob(x)) if as_function else target)
    with pytest.raises(ValueError, match="Give Energy a `support`"):
        sample([energy], 5 + torch.rand(4), mw.SVGD())
    assert D.Distribution._validate_args is False


def test_a_compiled_energy_keeps_its_whole_graph(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", False)
    target = D.Normal(0.0, 1.0)
    energy = mw.Energy(torch.compile(lambda x: -target.log_prob(x), fullgraph=True, backend="eager"))
    assert_close(energy.gradient(torch.arange(3.0)), torch.arange(3.0))


def test_samples_are_compared_on_the_support():
    target = D.Gamma(6.0, 30.0)
    objectives = [mw.Samples(target.sample((300,))), mw.Energy(target)]
    particles = sample(objectives, start(target, 100) / 5, mw.Critic(steps=2), mw.Uniform(), steps=200).particles
    assert_close(particles.mean(), target.mean, rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample([mw.Energy(GAMMA)], torch.tensor([1.0, -1])), "x0 has a row outside the support"),
        (lambda: sample([mw.Energy(GAMMA)], torch.tensor([1.0, 0])), "on its edge"),
        (lambda: sample([mw.Energy(TARGETS["dirichlet"])], torch.rand(4, 3)), "outside the support Simplex"),
        (lambda: sample([mw.Energy(GAMMA), mw.Samples([1.0, -1])], torch.rand(4)), "y has a row outside"),
        (lambda: sample([mw.Energy(GAMMA), mw.Energy(TARGETS["beta"])], torch.rand(4)), "share one support"),
        (lambda: sample([mw.Energy(TARGETS["matrix"])], torch.rand(4, 3, 2)), r"shape \(2, 3\), but .* \(3, 2\)"),
        (lambda: sample([mw.Energy(torch.sin, constraints.simplex)], torch.ones(1)), "too few axes"),
        (lambda: sample([mw.Energy(SHIFTED)], 5 + torch.rand(4)), "Give Energy a `support`"),
        (lambda: mw.Energy(torch.sin, constraints.positive_definite), "no bijection"),
        (lambda: mw.Energy(torch.sin, "positive"), "torch.distributions.constraints"),
    ],
)
def test_what_does_not_fit_the_support_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
