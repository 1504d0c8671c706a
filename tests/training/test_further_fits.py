"""A later fit starts from the predictions that the heads give."""

import copy
from functools import partial

import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer, saved, whole_batches

X = torch.randn(64, 3, generator=torch.Generator().manual_seed(0))
PRICE = 100 + 20 * X[:, 0]
MAPS = X[:, :, None, None].expand(-1, -1, 2, 2)
KINDS = {
    "one": (mw.Regression, X, PRICE),
    "columns": (partial(mw.Regression, size=2), X, torch.stack([PRICE, -PRICE], 1)),
    "logarithm": (partial(mw.Regression, log_offset=0.0), X, PRICE),
    "own head": (partial(mw.Regression, head=partial(nn.Linear, out_features=1)), X, PRICE),
    "dense": (mw.DenseRegression, MAPS, PRICE[:, None, None].expand(-1, 2, 2)),
}


def fit(model, x, targets, rate, steps=1):
    model.lr = rate
    trainer = quiet_trainer()
    trainer.fit(model, whole_batches(*[(x, targets)] * steps))
    return trainer


def model_of(tasks):
    return mw.MWGraDModule(nn.Identity, tasks, 3, num_particles=2, lr_scheduler=mw.WarmupLinearDecay)


def assert_predicts(model, x, before):
    for name, means in before.items():
        assert_close(model.predict(x)[name].mean, means, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_a_tiny_step_on_other_labels_moves_no_prediction(kind, unit):
    make, x, labels = KINDS[kind]
    model = model_of({"y": make(), "z": make()})
    fit(model, x, {"y": labels, "z": labels}, 0.1, 3)
    before, dear = model(x), PRICE > 110
    fit(model, x[dear], {"y": labels[dear], "z": unit * labels[dear]}, 1e-9)
    assert_predicts(model, x, {name: means.detach() for name, means in before.items()})


def test_labels_in_a_far_larger_unit_are_reached():
    model = model_of({"y": mw.Regression()})
    fit(model, X, {"y": PRICE}, 0.1, 3)
    fit(model, X, {"y": 1000 * PRICE}, 0.1, 60)
    assert (model.predict(X)["y"].mean / 1000 - PRICE).abs().mean() < 4


@pytest.mark.parametrize("task", [mw.Regression(), mw.Regression(500, 1)])
def test_a_kept_head_keeps_its_scale_whatever_the_new_task_has(task):
    first = model_of({"y": mw.Regression(100, 20)})
    path = saved(fit(first, X, {"y": PRICE}, 0.1, 3))
    model = mw.load(path, tasks={"y": task, "new": mw.Binary()}, strict=False)
    fit(model, X[:8], {"y": PRICE[:8] + 30, "new": X[:8, 0] > 0}, 1e-9)
    assert_predicts(model, X, {"y": first.predict(X)["y"].mean})


def test_a_task_that_turns_logarithmic_gets_a_new_head():
    path = saved(fit(model_of({"y": mw.Regression()}), X, {"y": PRICE}, 0.1))
    model = mw.load(path, tasks={"y": mw.Regression(log_offset=0.0)}, strict=False)
    assert model.ensemble.untrained == {"y"}
    assert model.tasks["y"].log_offset == 0


def test_a_table_of_narrow_labels_moves_no_prediction():
    frame = pd.DataFrame({"x": X[:, 0], "y": PRICE})
    data = mw.TableDataModule(frame, {"y": "regression"})
    model = mw.TableRecipe(data, "smooth").model(num_particles=2)
    quiet_trainer().fit(model, data)
    before = model.predict(frame)["y"].mean
    model.lr = 1e-9
    quiet_trainer().fit(
        model, mw.TableDataModule(frame.assign(x=frame.x + 0.01, y=frame.y / 20 + 120), {"y": "regression"})
    )
    assert_predicts(model, frame, {"y": before})


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_pretrained_head_keeps_its_predictions_also_in_a_checkpoint(is_dense, offset):
    head = nn.Conv2d(3, 1, 1) if is_dense else nn.Linear(3, 1)
    head.weight.data.view(-1)[:] = torch.tensor([20.0, 0, 0])
    head.bias.data.fill_(offset)
    x = MAPS if is_dense else X
    own = head(x).detach().squeeze(1)
    tasks = {"y": (mw.DenseRegression if is_dense else mw.Regression)(head=lambda _: copy.deepcopy(head))}
    model = model_of(tasks)
    path = saved(fit(model, x, {"y": own + 5 * torch.randn_like(own)}, 1e-9))
    for opened in (model, mw.load(path, tasks=tasks)):
        assert_close(opened.predict(x)["y"].mean.float(), own, rtol=0, atol=1e-2)


@pytest.mark.parametrize("offset", [0, 4000])
def test_a_fresh_head_of_ones_own_learns_standardised_labels(offset):
    model, labels = model_of({"y": mw.Regression(head=partial(nn.Linear, out_features=1))}), offset + 500 * X[:, 0]
    fit(model, X, {"y": labels}, 0.1, 60)
    assert (model.predict(X)["y"].mean - labels).abs().mean() < 50
