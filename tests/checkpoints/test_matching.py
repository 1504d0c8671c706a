"""Stored heads find their tasks by name, for loading, resuming and fine-tuning."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, saved, tiny_backbone, tiny_data, tiny_model

TASKS = {"mass": mw.Regression(), "a": mw.Classification(3, ["x", "y", "z"]), "b": mw.Binary(), "age": mw.Regression()}
SETTINGS = {"trunk": partial(mw.MLP, 3, 4), "backbone": tiny_backbone, "optimizer": partial(torch.optim.AdamW, lr=0.05)}
X, TARGETS = tiny_data()
TARGETS |= {"mass": 4000 + 500 * X[:, 0], "age": X[:, 1]}


class Weighted(mw.Classification):
    def __init__(self, class_weights):
        super().__init__(3)
        self.register_buffer("class_weights", class_weights)

    def loss(self, outputs, targets):
        return F.cross_entropy(outputs, targets, self.class_weights, reduction="none")


def trained(tasks=TASKS, epochs=1, path=None, cls=mw.MWGraDModule):
    model, trainer = tiny_model(cls=cls, tasks=tasks, **SETTINGS), quiet_trainer(max_epochs=epochs)
    trainer.fit(model, loader(X, TARGETS), ckpt_path=path)
    return model, saved(trainer, f"{epochs}.ckpt")


def by_task(model):
    return model(X), dict(zip(model.tasks, model.weights, strict=True))


def test_tasks_in_another_order_keep_their_heads_scales_and_weights():
    (model, path), other_order = trained(), dict(reversed(TASKS.items()))
    assert_close(by_task(mw.load(path, trust=True, tasks=other_order)), by_task(model))
    assert_close(by_task(trained(other_order, 2, path)[0]), by_task(trained(epochs=2)[0]), rtol=1e-4, atol=1e-4)


def test_a_stacked_trunk_loads_into_a_loop():
    model, path = trained()
    looped = mw.load(path, trust=True, trunk=partial(type("Own", (mw.MLP,), {}), 3, 4))
    assert isinstance(looped.ensemble.trunks, nn.ModuleList)
    assert_close(looped(X), model(X))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": mw.Classification(3, ["z", "y", "x"])}, "'a' has the classes 'z', 'y', 'x', and in the checkpoint 'x'"),
        ({"new": mw.Binary()}, "strict=False"),
    ],
)
def test_other_names_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        mw.load(trained()[1], trust=True, tasks=TASKS | change)


def test_unnamed_classes_take_the_stored_names():
    model = mw.load(trained()[1], trust=True, tasks=TASKS | {"a": mw.Classification(3)})
    assert model.tasks["a"].classes == ["x", "y", "z"]


def test_fine_tuning_keeps_the_heads_that_match_and_says_so(caplog):
    model, path = trained()
    tasks = {"sign": mw.Binary(), "b": mw.Binary(), "a": mw.Classification(3, ["x", "y", "w"]), "mass": mw.Regression()}
    tuned = mw.MWGraDModule.load_from_checkpoint(path, trust=True, tasks=tasks, strict=False)
    assert "backbone and trunks. Heads kept: 'b', 'mass'. New heads: 'sign', 'a'." in caplog.text
    assert_close(tuned.ensemble.features(X), model.ensemble.features(X))
    assert_close(dict(tuned(X)), {name: model(X)[name] for name in ("b", "mass")})
    assert_close(tuned.weights, torch.full((4,), 0.25))
    with pytest.raises(ValueError, match=r"does not fit.*num_particles"):
        mw.load(path, trust=True, tasks=tasks, strict=False, num_particles=2)


def test_fixed_weights_replace_the_stored_ones():
    model = mw.load(trained()[1], trust=True, weighting=mw.Fixed([4, 3, 2, 1]))
    quiet_trainer(max_steps=1).fit(model, loader(X, TARGETS))
    assert_close(model.weights, torch.tensor([0.4, 0.3, 0.2, 0.1]))


def test_a_task_that_holds_a_tensor_comes_back():
    model, path = trained({"a": Weighted(torch.tensor([1.0, 2, 5])), "b": mw.Binary(class_weights="balanced")})
    again = mw.load(path, trust=True)
    assert again.tasks["a"].class_weights.tolist() == [1, 2, 5]
    assert_close(again.tasks["b"].class_factors(), model.tasks["b"].class_factors())
    assert torch.equal(flat(again), flat(model))


class CallsItsBase(mw.MWGraDModule):
    """So the base's hooks run twice."""

    def on_save_checkpoint(self, checkpoint):
        super().on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint):
        super().on_load_checkpoint(checkpoint)


def test_a_subclass_that_calls_its_base_resumes_with_tasks_in_another_order():
    _, path = trained(cls=CallsItsBase)
    resumed, _ = trained(dict(reversed(TASKS.items())), 2, path, CallsItsBase)
    assert_close(by_task(resumed), by_task(trained(epochs=2)[0]), rtol=1e-4, atol=1e-4)
