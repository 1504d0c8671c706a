"""Stacked particles, and the backbone that they share."""

from collections import Counter
from copy import deepcopy
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import mtl_mwgrad as mw
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.step.batches import check_batch
from mtl_mwgrad.step.ensemble.bare import BareStep
from tests.helpers import flat, loader, quiet_trainer, tiny_data, tiny_model, whole_batches


class Unstackable(mw.MLP):
    pass


def normed_backbone():
    return nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout(0.5))


def test_a_stacked_mlp_trains_like_the_same_in_a_loop():
    """Under Muon, which must see m matrices. Sixteen particles would make a matrix of their biases too."""
    settings = {"feature_dim": 16, "num_particles": 16, "optimizer": partial(mw.Muon, lr=0.01)}
    models = [tiny_model(trunk=partial(kind, 3, 16, 2), **settings).double() for kind in (mw.MLP, Unstackable)]
    x, targets = tiny_data(16)
    for model in (models := deepcopy(models)):  # a copy loses what is attached to its parameters
        quiet_trainer(precision=64).fit(model, loader(x.double(), targets))
    assert [isinstance(model.ensemble.trunks, Stacked) for model in models] == [True, False]
    assert_close(models[0](x.double()), models[1](x.double()))


@pytest.mark.parametrize(
    "change", [lambda mlp: mlp.layers.append(nn.LayerNorm(4)), lambda mlp: mlp.register_forward_hook(lambda *_: None)]
)
def test_an_altered_mlp_runs_in_a_loop(change):
    def trunk():
        change(mlp := mw.MLP(3, 4))
        return mlp

    assert isinstance(tiny_model(trunk=trunk).ensemble.trunks, nn.ModuleList)


@pytest.mark.parametrize(
    "task", [mw.Binary(), mw.Classification(3), mw.Regression()], ids=lambda task: type(task).__name__
)
def test_a_steps_operators_do_not_grow_with_the_tasks_or_the_particles(task):
    def operators(tasks, particles):
        counts, (x, targets) = Counter(), tiny_data(8)

        class Count(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
                counts[str(function)] += not function.is_view
                return function(*arguments, **(keywords or {}))

        named = dict.fromkeys(map(str, range(tasks)), task)
        settings = {"num_particles": particles, "gram_space": "features", "optimizer": mw.Muon}
        model = mw.MWGraDModule(partial(mw.MLP, 3, 16), named, **settings)
        trainer, batches = quiet_trainer(log_every_n_steps=0), [(x, dict.fromkeys(named, targets["b"]))] * 2
        trainer.fit(model, whole_batches(*batches))
        step = BareStep(model.ensemble, model.flow, model.head_estimator, gram_space="features")
        step(batches[0])
        with Count():
            check_batch(batches[0], model.ensemble)
            for parameter, direction in step(batches[0]).directions:
                parameter.grad = direction.contiguous()
            trainer.optimizers[0].step()
        return counts.total()

    few = operators(3, 2)
    assert few > 100
    assert operators(40, 9) == few


def test_the_backbone_runs_once_and_may_return_any_structure():
    class Both(nn.Linear):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return {"raw": x, "mixed": (super().forward(x),)}

    class Top(nn.Linear):
        def forward(self, given):
            return super().forward(given["raw"] + given["mixed"][0])

    model = tiny_model(backbone=lambda: Both(3, 3), trunk=lambda: Top(3, 4))
    before = flat(model.backbone)
    quiet_trainer().fit(model, loader(*tiny_data()))
    assert model.backbone.calls == 4
    assert (flat(model.backbone) != before).all()


@pytest.mark.parametrize("by_flag", [True, False])
def test_a_frozen_backbone_stays_put_and_has_no_graph(by_flag):
    make = normed_backbone if by_flag else lambda: normed_backbone().requires_grad_(False)
    model, outputs = tiny_model(backbone=make, freeze_backbone=by_flag), []
    before = deepcopy(model.backbone.state_dict())
    model.backbone.register_forward_hook(lambda module, inputs, output: outputs.append(output))
    quiet_trainer().fit(model, loader(*tiny_data()))
    assert_close(model.backbone.state_dict(), before, rtol=0, atol=0)
    assert all(not output.requires_grad and output.all() for output in outputs)  # dropout would leave zeros


@pytest.mark.parametrize("method", ["mwgrad_blob", "mwgrad_svgd", "moo_svgd"])
def test_the_gram_at_the_features_takes_no_pass_through_the_backbone(method):
    model, passes = tiny_model(method, backbone=normed_backbone, gram_space="features", update_weights_every=1), []
    model.backbone[0].weight.register_hook(lambda gradient: passes.append(1))
    quiet_trainer().fit(model, loader(*tiny_data()))
    assert len(passes) == 2 * 4  # per step, the one pass and the handing over of its result
    assert (model.weights != 0.5).all()


def test_the_backbone_tells_its_size():
    front = partial(mw.ResidualBackbone, width=2)
    alone = mw.MWGraDModule(nn.Identity, {"a": mw.Binary()}, backbone=front)
    topped = mw.MWGraDModule(partial(mw.MLP, feature_dim=5), {"a": mw.Binary()}, backbone=front)
    assert [model.ensemble.features(torch.rand(2, 1, 36, 36)).shape for model in (alone, topped)] == [
        (5, 2, 72),
        (5, 2, 5),
    ]
