"""`parameter_groups` means the same on both modules, and whether or not the particles are stacked."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import loader, quiet_trainer, saved, tiny_backbone, tiny_data, tiny_model
from tests.training import problems

INPUTS, LABELS = tiny_data()
BATCHES = loader(INPUTS, {"a": LABELS["b"], "b": 1 - LABELS["b"]})
ADAMW = partial(torch.optim.AdamW, lr=0.1, weight_decay=0.5)


def looped_mlp():
    trunk = mw.MLP(3, 4)
    trunk.register_forward_hook(lambda *_: None)  # a trunk with a hook is not stacked
    return trunk


def two_tasks(trunk=looped_mlp, **arguments):
    return tiny_model(trunk=trunk, tasks={"a": mw.Binary(), "b": mw.Binary()}, optimizer=ADAMW, **arguments)


def options_by_name(model, trainer):
    groups = {parameter: group for group in trainer.optimizers[0].param_groups for parameter in group["params"]}
    named = model.ensemble.plainly_named_parameters()
    return {name: (round(groups[own]["lr"], 6), groups[own]["weight_decay"]) for name, own in named if own in groups}


def test_stacked_and_looped_particles_get_the_same_options():
    patterns = {"*.bias": {"weight_decay": 0}, "backbone.*": {"lr_factor": 0.1}, "heads.b.*": {"lr_factor": 2}}
    found = []
    for trunk in (looped_mlp, partial(mw.MLP, 3, 4)):
        model = two_tasks(trunk, backbone=tiny_backbone, parameter_groups=patterns, backbone_lr_factor=0.5)
        trainer = quiet_trainer()
        trainer.fit(model, BATCHES)
        found.append((options_by_name(model, trainer), model(INPUTS)))
    (looped, looped_answers), (stacked, stacked_answers) = found
    assert looped == stacked
    assert_close(looped_answers, stacked_answers, atol=1e-4, rtol=0)
    assert (looped["backbone.0.weight"], looped["backbone.0.bias"]) == ((0.005, 0.5), (0.005, 0))
    assert (looped["heads.a.weight"], looped["heads.b.bias"]) == ((0.1, 0.5), (0.2, 0))
    assert {options for name, options in looped.items() if name.startswith("trunk.")} == {(0.1, 0.5), (0.1, 0)}


def test_a_particle_module_takes_the_names_of_its_network():
    patterns = {"*.bias": {"weight_decay": 0}, "body.*": {"lr_factor": 0.1}, "body.0.bias": {"weight_decay": 0.2}}
    model = problems.model(optimizer=ADAMW, parameter_groups=patterns)
    trainer = quiet_trainer()
    trainer.fit(model, problems.batches())
    assert options_by_name(model, trainer) == {
        "weight": (0.1, 0.5),
        "bias": (0.1, 0),
        "rate": (0.1, 0.5),
        "body.0.weight": (0.01, 0.5),
        "body.0.bias": (0.01, 0.2),
    }


def test_groups_last_through_thawing_a_checkpoint_and_a_resumed_fit():
    def make():
        patterns = {"*.bias": {"weight_decay": 0}, "backbone.*": {"lr_factor": 0.1}}
        return two_tasks(backbone=tiny_backbone, freeze_backbone=True, parameter_groups=patterns)

    def fit(model, epochs, path=None):
        thaw = LambdaCallback(on_train_batch_end=lambda _, model, *rest: model.backbone.requires_grad_())
        trainer = quiet_trainer(max_epochs=epochs, callbacks=[thaw])
        trainer.fit(model, BATCHES, ckpt_path=path)
        return trainer

    whole, resumed = make(), make()
    assert options_by_name(whole, fit(whole, 2))["backbone.0.bias"] == (0.01, 0)
    path = saved(fit(make(), 1))
    fit(resumed, 2, path)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert mw.load(path, trust=True).spec["parameter_groups"] == whole.spec["parameter_groups"]


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        ({"bias*": {"weight_decay": 0}}, r"'bias\*' of parameter_groups matches no parameter.*trunk\."),
        ({"*": {"weight_decy": 0}}, "no such option.*weight_decay"),
        ({"*": {"lr_factor": -1}}, "lr_factor must be"),
        ({"*": 0.1}, "must map patterns"),
    ],
)
def test_a_mistake_is_refused(patterns, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quiet_trainer().fit(two_tasks(parameter_groups=patterns), BATCHES)
