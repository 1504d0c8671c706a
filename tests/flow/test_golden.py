"""The step that training runs, against values computed apart from this package with loops and finite differences."""

import json
from functools import partial

import pytest
import torch

import mtl_mwgrad as mw
from mtl_mwgrad.flow.kernel import rbf
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.sampling.synthetic import MEANS, energy
from tests.flow.points import one_step
from tests.helpers import FIXTURES

tensor = partial(torch.tensor, dtype=torch.float64)
pytestmark = pytest.mark.parametrize(
    "case", json.loads((FIXTURES / "golden.json").read_text()), ids=["median", "fixed"]
)


def assert_matches(actual, expected):
    torch.testing.assert_close(actual, tensor(expected), rtol=0, atol=1e-6)


def mixtures(points):
    return torch.stack([energy(means, points) for means in MEANS.double()], 1)


def stepped(case, estimator, weighting, **options):
    weights = tensor(case["weights"]) if weighting.incremental else None
    points = tensor(case["particles"])
    return one_step(estimator, weighting, points, mixtures, weights, temperature=case["temperature"], **options)


def test_gradients_of_the_mixtures(case):
    gradients = [mw.Energy(partial(energy, means)).gradient(tensor(case["particles"])) for means in MEANS.double()]
    assert_matches(torch.stack(gradients), case["scores"])


def test_kernel(case):
    kernel = rbf(tensor(case["particles"]), case["gamma"])
    assert_matches(kernel.gamma, case["gamma_used"])
    assert_matches(kernel.matrix, case["kernel"])


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("estimator", [mw.SVGD, mw.Blob])
def test_mwgrad(case, estimator, normalize):
    expected = case[estimator.__name__.lower()]
    rule = mw.ProjectedGradient(case["beta"], normalize)
    direction, weights, comparison = stepped(case, estimator(case["gamma"]), rule)
    assert_matches(comparison.field.velocities, expected["velocities"])
    assert_matches(comparison.field.gram, expected["gram"])
    assert_matches(stationarity(comparison.field.gram), expected["stationarity"])
    assert_matches(direction, expected["direction"])
    assert_matches(weights, expected["next_weights" if normalize else "next_weights_unnormalised"])


@pytest.mark.parametrize("estimator", [mw.SVGD, mw.Blob])
def test_a_step_with_one_backward_pass_moves_alike_and_keeps_the_weights(case, estimator):
    direction, weights, comparison = stepped(case, estimator(case["gamma"]), mw.ProjectedGradient(), updates=False)
    assert_matches(direction, case[estimator.__name__.lower()]["direction"])
    assert_matches(weights, case["weights"])
    assert comparison is None


def test_mt_sgd(case):
    direction, _, comparison = stepped(case, mw.SVGD(case["gamma"]), mw.MinNorm())
    assert_matches(comparison.field.rkhs_gram(), case["mt_sgd"]["gram"])
    assert_matches(direction, case["mt_sgd"]["direction"])


def test_moo_svgd(case):
    direction, _, _ = stepped(case, mw.SVGD(case["gamma"]), mw.PerParticleMinNorm())
    assert_matches(direction, case["moo_svgd"]["direction"])


def test_mgda(case):
    direction, _, _ = stepped(case, mw.Independent(), mw.PerParticleMinNorm())
    assert_matches(direction, case["mgda"]["direction"])


def test_ensemble(case):
    direction, _, _ = stepped(case, mw.Independent(), mw.Uniform())
    assert_matches(direction, tensor(case["scores"]).mean(0).tolist())
