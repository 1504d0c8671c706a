import json
from functools import partial

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import mtl_mwgrad as mw
from tests.helpers import FIXTURES, METHODS, python
from tests.sampling import released_calls

TARGET = MultivariateNormal(torch.tensor([3.0, -2.0]), torch.tensor([[1.0, 0.5], [0.5, 1.5]]))
sample = partial(mw.sample, progress=False)
#: The paper's problem in test_synthetic.py has the default critic, whose five steps take twice as long.
quick_critic = partial(mw.Critic, steps=2)


def start(count=100):
    return torch.randn(count, 2) / 2 + torch.tensor([-2.0, 2.0])


def bowl(x):
    return x.square().sum(1) / 2


def assert_moments(particles, mean, covariance):
    assert_close(particles.mean(0), mean, rtol=0, atol=0.15)
    assert_close(particles.T.cov(), covariance, rtol=0, atol=0.25)


@pytest.mark.parametrize(("estimator", "steps"), [(mw.SVGD, 600), (mw.Blob, 600), (quick_critic, 300)])
def test_each_estimator_recovers_a_gaussian(estimator, steps):
    result = sample([mw.Energy(TARGET)], start(), estimator(), steps=steps)
    assert_moments(result.particles, TARGET.mean, TARGET.covariance_matrix)


@pytest.mark.parametrize(("divergence", "steps"), [("kl", 300), ("js", 500)])
def test_a_critic_recovers_a_target_from_its_samples(divergence, steps):
    y = TARGET.sample((200,))
    result = sample([mw.Samples(y, divergence)], start(), quick_critic(), steps=steps)
    assert_moments(result.particles, y.mean(0), y.T.cov())


def test_energies_and_samples_mix():
    objectives = [
        mw.Energy(Normal(torch.tensor([3.0, 1.0]), 1)),
        mw.Samples(torch.randn(200, 2) + torch.tensor([3, -1])),
    ]
    result = sample(objectives, start(), quick_critic(), mw.Uniform(), steps=250)
    assert_moments(result.particles, torch.tensor([3.0, 0.0]), torch.eye(2))


@pytest.mark.parametrize("method", ["mwgrad_svgd", "mwgrad_blob", "mwgrad_nn", "mt_sgd"])
def test_several_gaussians_give_a_gaussian_in_the_hull_of_their_means(method):
    means = torch.tensor([[2.0, 0], [4, 0], [2, -2]])
    estimator, weighting = METHODS[method]
    estimator = quick_critic if estimator is mw.Critic else estimator
    result = sample([mw.Energy(Normal(mean, 1)) for mean in means], start(), estimator(), weighting(), steps=350)
    # The weights are on the simplex, so this mean is in the hull.
    assert_moments(result.particles, result.weight_history[-50:].mean(0) @ means, torch.eye(2))
    assert result.stationarity[-1] < result.stationarity[0] / 100


def test_the_default_step_suits_many_dimensions():
    with pytest.warns(UserWarning, match="spread is far too small"):
        result = sample([mw.Energy(bowl)], torch.randn(200, 50) + 4, mw.SVGD(), steps=200)
    assert result.particles.mean(0).abs().max() < 0.1


@pytest.mark.parametrize(
    "optimizer", [partial(torch.optim.Adam, lr=0.1), partial(torch.optim.SGD, lr=0.3, momentum=0.9)]
)
def test_any_optimiser_may_take_the_steps(optimizer):
    result = sample([mw.Energy(TARGET)], start(), optimizer=optimizer, steps=300)
    assert_moments(result.particles, TARGET.mean, TARGET.covariance_matrix)


def test_a_plain_step_is_the_papers():
    x0 = start(5)
    result = sample([mw.Energy(bowl)], x0, mw.Independent(), steps=2, step_size=0.25)
    assert_close(result.particles, x0 * 0.75**2)


def test_an_accelerated_step_adds_momentum():
    x0 = start(5)
    result = sample([mw.Energy(bowl)], x0, mw.Independent(), steps=2, step_size=0.25, accelerate=True)
    assert_close(result.particles, x0 * (0.75**2 - 0.25 / 4))  # the second step keeps a quarter of the first


@pytest.mark.filterwarnings("ignore:The particles' spread")
@pytest.mark.parametrize("name", released_calls.CALLS)
def test_released_calls_give_the_released_particles(name):
    expected = json.loads((FIXTURES / "released_particles.json").read_text())[name]
    # Other processors round differently. The critic's initial weights are float32.
    tolerance = 1e-5 if name in ("critic", "samples") else 1e-12
    assert_close(released_calls.particles(name), torch.tensor(expected, dtype=torch.float64), rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_the_dtype_and_leaves_the_start(method, dtype):
    x0 = (torch.randn(8, 1) + 5).to(dtype)
    kept, (estimator, weighting) = x0.clone(), METHODS[method]
    with torch.no_grad():
        result = sample([mw.Energy(bowl), mw.Energy(lambda x: bowl(x - 1))], x0, estimator(), weighting(), steps=20)
    assert result.particles.dtype == dtype
    assert result.particles.mean() < x0.mean() - 1
    assert torch.equal(x0, kept)


def test_the_seed_decides_the_result():
    x0, critic = start(10), mw.Critic()
    first, again, other = (sample([mw.Energy(bowl)], x0, critic, steps=5, seed=seed).particles for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_tolerance_history_and_snapshots():
    x0 = start(20)
    result = sample([mw.Energy(bowl)] * 2, x0, tolerance=1e-3, snapshot_every=10)
    assert result.converged
    assert result.stationarity[-1] < 1e-3 <= result.stationarity[-2]
    assert result.weight_history.shape == (result.steps, 2)
    assert list(result.snapshots) == [*range(0, result.steps, 10), result.steps]
    assert_close((result.snapshots[0], result.snapshots[result.steps]), (x0, result.particles))


@pytest.mark.parametrize("method", METHODS)
def test_no_tensor_is_m_by_m_by_d(method):
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **(keywords or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    estimator, weighting = METHODS[method]
    with Watch():
        sample([mw.Energy(bowl)] * 2, torch.randn(200, 30), estimator(), weighting(), steps=1)
    assert 200 * 30 <= max(sizes) <= 200 * 200


def test_sampling_does_not_import_lightning():
    assert (
        python("-c", "from mtl_mwgrad import sample; import sys; print('lightning' in sys.modules)").stdout == "False\n"
    )


@pytest.mark.parametrize(
    ("objectives", "options", "message"),
    [
        ([], {}, "at least one"),
        ([bowl], {}, "Wrap it in Energy"),
        ([mw.Samples(torch.ones(5, 2))], {"estimator": mw.Blob()}, "Blob needs an energy.*Critic"),
        ([mw.Energy(bowl), mw.Samples(torch.ones(5, 3))], {}, "Objective 1 has dimension 3, but x0 has dimension 2"),
        ([mw.Energy(Normal(torch.zeros(3), 1))], {}, "dimension 3"),
        ([mw.Energy(lambda x: x @ torch.ones(3))], {}, r"Objective 0 .* shape \(100, 2\)"),
        ([mw.Energy(lambda x: x.sum())], {}, r"shape \(100,\)"),
        ([mw.Energy(lambda x: bowl(x.detach()))], {}, "no gradient"),
        ([mw.Energy(bowl), mw.Energy(lambda x: x[:, 0].log())], {}, "Objective 1 failed at step 0.*not finite"),
        ([mw.Energy(lambda x: bowl(x) ** 2)], {"step_size": 50}, r"Objective 0 failed at step [1-9].*Lower step_size"),
        ([mw.Energy(bowl)], {"steps": 0}, "steps must be"),
        ([mw.Samples(torch.ones(5, 2))], {"estimator": mw.Langevin()}, "Langevin needs an energy.*Critic"),
        ([mw.Energy(bowl)], {"estimator": mw.Langevin(), "weighting": mw.PerParticleMinNorm()}, "shared weights"),
        ([mw.Energy(bowl)], {"estimator": mw.Langevin(), "optimizer": torch.optim.Adam}, "used with optimizer"),
        ([mw.Energy(bowl)], {"estimator": mw.Langevin(), "accelerate": True}, "used with accelerate"),
        ([mw.Energy(bowl)], {"estimator": mw.Langevin(), "x0": torch.zeros(2, 3000)}, "Give step_size"),
        ([mw.Samples(torch.ones(5, 2))], {"accelerate": True}, "critic's noise"),
        ([mw.Energy(bowl)], {"accelerate": True, "optimizer": torch.optim.Adam}, "accelerate or optimizer"),
        ([mw.Energy(bowl)], {"step_size": 0.1, "optimizer": torch.optim.Adam}, "step_size or optimizer"),
    ],
)
def test_bad_input_names_its_cause(objectives, options, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        sample(objectives, **{"x0": start()} | options)
