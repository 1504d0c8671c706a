"""By default no task can take over the trunks, whatever its scale and however it fares."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.cli.settings.config_files import CONFIGS, read_config
from mtl_mwgrad.flow.field import GramField
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.position import Position
from tests.helpers import quiet_trainer, tiny_data, tiny_model, whole_batches


class Scaled(mw.Task):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def make_head(self, feature_dim):
        return nn.Linear(feature_dim, 1)

    def loss(self, outputs, targets):
        return self.factor * (outputs[:, 0] - targets).square()


class Hinge(Scaled):
    """Once it has converged, its gradient is exactly zero."""

    def loss(self, outputs, targets):
        return (1 - outputs[:, 0] * targets).relu()


@pytest.mark.parametrize(
    ("weighting", "is_on"),
    [
        (None, True),
        (mw.MinNorm(), True),
        (mw.PerParticleMinNorm(), True),
        (mw.TorchJD("UPGrad"), True),
        (mw.Uniform(), False),
        (mw.Fixed([1, 2]), False),
        *((mw.TorchJD(name), False) for name in ("UW", "FAMO", "DWA", "GeometricMean")),
    ],
)
def test_gradients_are_normalised_under_the_rules_that_read_them(weighting, is_on):
    assert tiny_model(weighting=weighting, normalize_gradients=None).flow.normalize is is_on
    assert tiny_model(weighting=weighting, normalize_gradients=not is_on).flow.normalize is not is_on


@pytest.mark.parametrize("path", [CONFIGS / "paper.yaml", *sorted(CONFIGS.glob("methods/*"))], ids=lambda p: p.stem)
def test_the_published_methods_do_not_normalise(path):
    model = read_config(path)["model"]
    assert model.get("normalize_gradients") is False or model["weighting"] == "mtl_mwgrad.Uniform"


NEIGHBOURS = {
    "large unit": lambda x: (Scaled(1e4), x[:, 4] * x[:, 5]),
    "tiny unit": lambda x: (Scaled(1e-10), x[:, 4] * x[:, 5]),
    "noise": lambda x: (mw.Regression(), torch.randn(len(x))),
    "converged": lambda x: (Hinge(1), torch.ones(len(x))),
    "no labels": lambda x: (mw.Regression(), torch.full((len(x),), torch.nan)),
    "large unit, between the updates": lambda x: (Scaled(1e4), x[:, 4] * x[:, 5]),
}


@pytest.mark.filterwarnings("ignore:The task 'other' saw no label")
@pytest.mark.parametrize("neighbour", NEIGHBOURS)
def test_a_task_is_learnt_beside_any_other(neighbour):
    x, new = torch.randn(1280, 8), torch.randn(1000, 8)
    task, labels = NEIGHBOURS[neighbour](x)
    batches = [
        (x[rows], {"kind": x[rows, :4].argmax(1), "other": labels[rows]}) for rows in torch.arange(1280).split(64)
    ]
    if "between" in neighbour:
        for _, targets in batches[::2]:
            del targets["other"]
    model = mw.MWGraDModule(
        lambda: nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 16), nn.ReLU()),
        {"kind": mw.Classification(4), "other": task},
        feature_dim=16,
        num_particles=2,
        optimizer=lambda parameters: torch.optim.AdamW(parameters, lr=0.003),
    )
    quiet_trainer(max_epochs=5).fit(model, whole_batches(*batches))
    assert (model.predict(new)["kind"].value == new[:, :4].argmax(1)).float().mean() > 0.88


def test_the_norms_at_the_parameters_are_smoothed_over_ten_updates():
    model = tiny_model(normalize_gradients=True, update_weights_every=1)
    step = BareStep(model.ensemble, model.flow, model.head_estimator)
    x, targets = tiny_data()
    squares = []
    for index, rows in enumerate(torch.arange(24).split(8)):
        outcome = step((x[rows], {name: labels[rows] for name, labels in targets.items()}), Position(index))
        squares.append(outcome.comparison.field.gradient_gram().diagonal())
    norms = (0.81 * squares[0] + 0.9 * squares[1] + squares[2]).sqrt()
    assert_close(model.flow.scales, norms.prod().sqrt() / norms)


def normalising_flow():
    return Flow(mw.Blob(), mw.ProjectedGradient(), (3, 2, 4), normalize=True)


@pytest.mark.parametrize(("largest", "common"), [(2.0, 0.03), (0.1, 0.01)])
def test_a_vanishing_gradient_does_not_take_the_others_down_with_it(largest, common):
    flow, norms = normalising_flow(), torch.tensor([largest, largest / 2, 1e-12])
    balance = flow.rebalanced(flow.balance, GramField(norms.square().diag()[None]))
    assert_close(balance.scales * norms, torch.full((3,), common))


def test_a_gradient_of_zero_gains_no_weight():
    flow = normalising_flow()
    for _ in range(50):
        flow.keep(flow.rebalanced(flow.balance, GramField(torch.tensor([4.0, 1.0, 0.0]).diag()[None]), memory=0.9))
    assert_close(flow.weights, torch.full((3,), 1 / 3))
    assert_close(flow.scales, torch.tensor([1 / math.sqrt(2), math.sqrt(2), 1.0]))
