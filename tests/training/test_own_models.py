from copy import deepcopy
from functools import partial

import pytest
import torch
import torchvision
from lightning.pytorch import Trainer
from torch import nn
from torch.testing import assert_close
from torchmetrics import MeanAbsoluteError

import mtl_mwgrad as mw
from tests.helpers import METHODS, flat, loader, quiet_trainer, scored, tiny_data, tiny_model, tiny_trunk

ADAM = partial(torch.optim.Adam, lr=0.03)


class Awkward(nn.Module):
    """Dict inputs, BatchNorm, dropout, and frozen, tied and unused parameters."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(3, 4).requires_grad_(False)
        self.first, self.second, self.unused = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(2, 2)
        self.second.weight = self.first.weight
        self.rest = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.1))

    def forward(self, inputs):
        return self.rest(self.second(self.first(self.frozen(inputs["x"])).tanh()))


class Position(mw.Task):
    def make_head(self, feature_dim):
        return nn.Linear(feature_dim, 2)

    def loss(self, outputs, targets):
        return (outputs - targets).abs().mean(1)

    def make_metrics(self):
        return {"mae": MeanAbsoluteError()}


def test_a_bare_trainer_and_default_settings_work():
    x, targets = tiny_data(16)
    tasks = {"kind": mw.Classification(3), "mass": mw.Regression()}
    model = mw.MWGraDModule(trunk=tiny_trunk, feature_dim=4, tasks=tasks, num_particles=5)
    before = flat(model)
    trainer = Trainer(max_epochs=1)
    trainer.fit(model, loader(x, {"kind": targets["a"], "mass": x[:, 0]}))
    assert not torch.equal(flat(model), before)
    assert_close(mw.load(trainer.checkpoint_callback.best_model_path, trust=True)(x), model(x))


@pytest.mark.parametrize("space", ["outputs", "parameters"])
@pytest.mark.parametrize("method", METHODS)
def test_an_awkward_trunk_trains(method, space):
    model = tiny_model(method, trunk=Awkward, kernel_space=space)
    trunk, before = model.ensemble.trunks[0], deepcopy(model.ensemble.trunks[0])
    x, targets = tiny_data()
    quiet_trainer().fit(model, loader([{"x": row} for row in x], targets))
    assert flat(model).isfinite().all()
    assert torch.equal(trunk.frozen.weight, before.frozen.weight)
    assert trunk.second.weight is trunk.first.weight
    assert not torch.equal(trunk.first.weight, before.first.weight)
    assert trunk.rest[0].num_batches_tracked == 4  # one forward pass a step


@pytest.mark.parametrize("method", ["mwgrad_blob", "mwgrad_svgd", "mwgrad_nn"])
def test_a_pretrained_backbone_keeps_its_weights_and_comes_apart(method):
    backbone = nn.Sequential(torchvision.ops.Conv2dNormActivation(3, 4), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    model = tiny_model(method, trunk=lambda: deepcopy(backbone), temperature=0.01, optimizer=torch.optim.AdamW)
    assert all(torch.equal(flat(trunk), flat(backbone)) for trunk in model.ensemble.trunks)
    quiet_trainer().fit(model, loader(torch.randn(32, 3, 8, 8), tiny_data()[1]))
    positions = torch.stack([flat(trunk) for trunk in model.ensemble.trunks])
    assert torch.pdist(positions).min() > 1e-3
    assert (positions - flat(backbone)).abs().max() < 0.02


@pytest.mark.parametrize(("centre", "scale"), [(5e8, 1e4), (0, 1e-6)])
def test_regression_is_reported_in_its_own_units(centre, scale):
    x, _ = tiny_data(200)
    y = centre + scale * x[:, 0].double()
    model = tiny_model(tasks={"y": mw.Regression()}, optimizer=ADAM, temperature=0.01)
    quiet_trainer(max_epochs=8).fit(model, loader(x, {"y": y}, 25))
    errors = model(x)["y"].detach() - y
    figures = scored(model, x, {"y": y})["y"]
    assert figures["mae"] == pytest.approx(errors.abs().mean().item(), rel=1e-4)
    assert figures["rmse"] == pytest.approx(errors.square().mean().sqrt().item(), rel=1e-4)
    assert figures["r2"] == pytest.approx(1 - errors.square().mean().item() / y.var(correction=0).item(), rel=1e-4)
    assert figures["r2"] > 0.9


def test_binary_and_own_tasks_learn():
    x, targets = tiny_data(200)
    targets = {"yes": targets["b"].float(), "where": x[:, :2] / 2}
    model = tiny_model(tasks={"yes": mw.Binary(), "where": Position()}, optimizer=ADAM, temperature=0.01)
    quiet_trainer(max_epochs=8).fit(model, loader(x, targets, 25))
    figures = scored(model, x, targets)
    assert figures["yes"]["accuracy"] > 0.9
    assert figures["where"]["mae"] < 0.15


def test_the_metrics_are_those_of_the_mean_probabilities():
    (x, targets), model = tiny_data(120), tiny_model()
    each, labels = model.ensemble.outputs(x)["a"].detach().softmax(2), targets["a"]
    mean = each.mean(0)
    confidence, correct = mean.amax(1), (mean.argmax(1) == labels).float()
    expected = {
        "accuracy": correct.mean(),
        "particle_accuracy": (each.argmax(2) == labels).float().mean(),
        "nll": -mean[range(120), labels].log().mean(),
        "brier": (mean - torch.eye(3)[labels]).square().sum(1).mean(),
        "ece": (confidence * 15).long().bincount(confidence - correct).abs().sum() / 120,
    }
    figures = scored(model, x, targets)["a"]
    assert {key: figures[key] for key in expected} == pytest.approx(
        {k: v.item() for k, v in expected.items()}, abs=1e-5
    )


def test_the_uncertainties_add_up_and_tell_noise_from_disagreement():
    unsure = mw.Classification(2).predict(torch.zeros(2, 1, 2))
    split = mw.Classification(2).predict(torch.tensor([[[30.0, 0]], [[0, 30.0]]]))
    ln2 = torch.tensor([2.0]).log()
    assert_close((unsure.data_uncertainty, unsure.model_uncertainty), (ln2, 0 * ln2))
    assert_close((split.data_uncertainty, split.model_uncertainty), (0 * ln2, ln2))


@pytest.mark.parametrize(("task", "missing"), [(mw.Classification(3), -100), (mw.Regression(0, 1), torch.nan)])
def test_missing_labels_count_in_neither_loss_nor_metrics(task, missing):
    x, targets = tiny_data(8)
    labels = targets["a"] if missing == -100 else x[:, 0].clone()
    labels[5:] = missing
    padded, cut = (tiny_model(tasks={"a": task}, kernel_space="parameters") for _ in range(2))
    quiet_trainer().fit(padded, loader(x, {"a": labels}))
    quiet_trainer().fit(cut, loader(x[:5], {"a": labels[:5]}))
    assert_close(flat(padded), flat(cut))
    assert_close(scored(padded, x, {"a": labels}), scored(cut, x[:5], {"a": labels[:5]}), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_task_without_labels_does_not_take_the_weight(method):
    x, targets = tiny_data()
    targets["b"][:] = -100
    model = tiny_model(method, update_weights_every=1)
    with pytest.warns(UserWarning, match="'b' saw no label"):
        quiet_trainer().fit(model, loader(x, targets))
    assert_close(model.weights, torch.full_like(model.weights, 0.5))
    assert 0 < (flat(model) - flat(tiny_model(method))).norm() < 10
    assert scored(model, x, targets)["b"] == {"labels": 0}


@pytest.mark.parametrize(
    ("arguments", "labels", "message"),
    [
        ({"feature_dim": 5}, {}, r"shape \(batch, 5\)"),
        ({"feature_dim": None}, {}, "Set feature_dim"),
        ({"trunk": partial(lambda shared: shared, tiny_trunk())}, {}, "share trainable parameters"),
        ({"tasks": {"c": mw.Binary()}}, {}, "no tensor of targets for the task 'c'"),
        ({}, {"a": torch.full((32,), 3)}, "task 'a' .* 0 to 2.* one is 3"),
    ],
)
def test_mistakes_are_named(arguments, labels, message):
    x, targets = tiny_data()
    with pytest.raises(ValueError, match=message):
        quiet_trainer().fit(tiny_model(**arguments), loader(x, targets | labels))
