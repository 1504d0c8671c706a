"""One step of every method, against values computed apart from this package with loops and finite differences."""

import json
from functools import partial

import pytest
import torch

import mtl_mwgrad as mw
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.kernel import rbf
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.sampling.synthetic import MEANS, energy
from tests.helpers import FIXTURES

tensor = partial(torch.tensor, dtype=torch.float64)
pytestmark = pytest.mark.parametrize(
    "case", json.loads((FIXTURES / "golden.json").read_text()), ids=["median", "fixed"]
)


def assert_matches(actual, expected):
    torch.testing.assert_close(actual, tensor(expected), rtol=0, atol=1e-6)


def prepared(case, estimator, weighting):
    gradients = tensor(case["scores"])
    flow = Flow(estimator, weighting, gradients.shape, case["temperature"]).double()
    flow.prepare()
    if weighting.incremental:
        flow.weights.copy_(tensor(case["weights"]))
    return flow, Field(gradients, *flow.interaction(tensor(case["particles"])))


def test_gradients_of_the_mixtures(case):
    gradients = [mw.Energy(partial(energy, means)).score(tensor(case["particles"])) for means in MEANS.double()]
    assert_matches(torch.stack(gradients), case["scores"])


def test_kernel(case):
    kernel = rbf(tensor(case["particles"]), case["gamma"])
    assert_matches(kernel.gamma, case["gamma_used"])
    assert_matches(kernel.matrix, case["kernel"])


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("estimator", [mw.SVGD, mw.Blob])
def test_mwgrad(case, estimator, normalize):
    expected = case[estimator.__name__.lower()]
    flow, field = prepared(case, estimator(case["gamma"]), mw.ProjectedGradient(case["beta"], normalize))
    assert_matches(field.velocities, expected["velocities"])
    assert_matches(field.gram, expected["gram"])
    assert_matches(stationarity(field.gram), expected["stationarity"])
    assert_matches(flow.step(field), expected["direction"])
    assert_matches(flow.weights, expected["next_weights" if normalize else "next_weights_unnormalised"])


def test_mt_sgd(case):
    flow, field = prepared(case, mw.SVGD(case["gamma"]), mw.MinNorm())
    assert_matches(field.rkhs_gram(), case["mt_sgd"]["gram"])
    assert_matches(flow.step(field), case["mt_sgd"]["direction"])


def test_moo_svgd(case):
    flow, field = prepared(case, mw.SVGD(case["gamma"]), mw.PerParticleMinNorm())
    assert_matches(flow.step(field), case["moo_svgd"]["direction"])


def test_mgda(case):
    flow, field = prepared(case, mw.Independent(), mw.PerParticleMinNorm())
    assert_matches(flow.step(field), case["mgda"]["direction"])


def test_ensemble(case):
    flow, field = prepared(case, mw.Independent(), mw.Uniform())
    assert_matches(flow.step(field), tensor(case["scores"]).mean(0).tolist())
