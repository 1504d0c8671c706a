"""The optimiser's factory decides about every parameter."""

import copy
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, saved, tiny_backbone, tiny_data, tiny_model, whole_batches

pytestmark = pytest.mark.filterwarnings("ignore:.*ckpt_path")


def no_decay_on_vectors(parameters):
    matrices = {"params": [parameter for parameter in parameters if parameter.ndim > 1], "weight_decay": 0.1}
    vectors = {"params": [parameter for parameter in parameters if parameter.ndim <= 1], "weight_decay": 0.0}
    return torch.optim.AdamW([matrices, vectors], lr=0.01)


def settings_of(parameter, trainer):
    (group,) = (g for g in trainer.optimizers[0].param_groups if any(own is parameter for own in g["params"]))
    return pytest.approx(group["lr"]), group["weight_decay"]


def thawing():
    return LambdaCallback(on_train_batch_end=lambda _, model, *__: model.backbone.requires_grad_(True))


class Tempered(mw.MWGraDModule):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.sharpness = nn.Parameter(torch.ones(1))

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + self.sharpness.square().sum()


@pytest.mark.parametrize("is_frozen_at_first", [False, True])
@pytest.mark.parametrize("factor", [1.0, 0.1])
def test_a_backbone_keeps_the_factorys_groups(factor, is_frozen_at_first):
    model = tiny_model(
        backbone=tiny_backbone,
        backbone_lr_factor=factor,
        freeze_backbone=is_frozen_at_first,
        optimizer=no_decay_on_vectors,
    )
    trainer = quiet_trainer(callbacks=thawing())
    trainer.fit(model, loader(*tiny_data()))
    assert settings_of(model.backbone[0].weight, trainer) == (0.01 * factor, 0.1)
    assert settings_of(model.backbone[0].bias, trainer) == (0.01 * factor, 0.0)
    assert settings_of(model.ensemble.trunks[0][0].bias, trainer) == (0.01, 0.0)


def test_a_run_with_groups_and_a_thawed_backbone_resumes_exactly():
    def fitted(epochs, ckpt_path=None):
        model = tiny_model(backbone=tiny_backbone, freeze_backbone=True, optimizer=no_decay_on_vectors)
        trainer = quiet_trainer(max_epochs=epochs, callbacks=thawing())
        trainer.fit(model, loader(*tiny_data()), ckpt_path=ckpt_path)
        return trainer

    assert_close(flat(fitted(2, saved(fitted(1))).model), flat(fitted(2).model), rtol=0, atol=0)


def test_a_subclasss_parameter_learns_in_the_factorys_group():
    model, trainer = tiny_model(cls=Tempered, optimizer=no_decay_on_vectors), quiet_trainer()
    trainer.fit(model, loader(*tiny_data()))
    assert settings_of(model.sharpness, trainer) == (0.01, 0.0)
    assert model.sharpness.item() == pytest.approx(0.96, abs=1e-3)


def test_a_subclasss_layer_on_the_inputs_trains_like_a_backbone():
    class Embedding(mw.MWGraDModule):
        def training_step(self, batch, batch_idx):
            return super().training_step((self.layer(batch[0]), batch[1]), batch_idx)

    with_backbone = tiny_model(backbone=tiny_backbone)
    model = tiny_model(cls=Embedding, backbone=lambda: tiny_backbone() and nn.Identity())  # the same random draws
    model.layer = copy.deepcopy(with_backbone.backbone)
    for each in (model, with_backbone):
        quiet_trainer().fit(each, loader(*tiny_data()))
    assert_close(flat(model.layer), flat(with_backbone.backbone))


def test_a_subclasss_parameter_in_a_further_loss_follows_its_gradient():
    class Centred(mw.MWGraDModule):
        def __init__(self, **arguments):
            super().__init__(losses={"near": self.near}, **arguments)
            self.centre = nn.Parameter(torch.zeros(()))

        def near(self, outputs, batch):
            return (outputs["a"].mean() - self.centre).square()

    model, (x, targets) = tiny_model(cls=Centred), tiny_data(8)
    expected = 0.1 * 2 * model.ensemble.outputs(x)["a"].mean()
    quiet_trainer().fit(model, loader(x, targets))
    assert_close(model.centre, expected)


def test_a_subclass_that_adds_its_parameter_itself_keeps_its_group():
    class Adding(Tempered):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            optimizer.add_param_group({"params": [self.sharpness], "lr": 0.25})
            return optimizer

    model, trainer = tiny_model(cls=Adding), quiet_trainer()
    trainer.fit(model, loader(*tiny_data()))
    assert settings_of(model.sharpness, trainer) == (0.25, 0)


def test_an_optimiser_that_leaves_out_a_subclasss_parameter_is_refused():
    class Forgetting(Tempered):
        def configure_optimizers(self):
            return torch.optim.SGD(self.ensemble.parameters(), lr=0.1)

    with pytest.raises(ValueError, match=r"would not learn: sharpness\. Add them"):
        quiet_trainer().fit(tiny_model(cls=Forgetting), loader(*tiny_data()))


def test_an_input_encoders_parameter_learns():
    class Shift(mw.InputEncoder):
        def __init__(self):
            super().__init__()
            self.offset = nn.Parameter(torch.zeros(3))

        def forward(self, inputs):
            return inputs + self.offset

    model = tiny_model()
    model.ensemble.encoder = Shift()
    quiet_trainer().fit(model, loader(*tiny_data()))
    assert model.ensemble.encoder.offset.all()


def test_a_stored_optimiser_with_one_backbone_group_and_no_parameter_of_the_subclass_resumes():
    class AsStored(Tempered):
        def configure_optimizers(self):
            self.sharpness.requires_grad_(False)
            optimizer = no_decay_on_vectors([*self.ensemble.trunks.parameters(), *self.ensemble.heads.parameters()])
            optimizer.add_param_group({"params": self.backbone.parameters(), "lr": 0.001, "lr_factor": 0.1})
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]

    schedule = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    arguments = {"backbone": tiny_backbone, "backbone_lr_factor": 0.1, "optimizer": no_decay_on_vectors}
    uninterrupted, first = tiny_model(cls=AsStored, **arguments), quiet_trainer()
    quiet_trainer(max_epochs=2).fit(uninterrupted, loader(*tiny_data()))
    first.fit(tiny_model(cls=AsStored, **arguments), loader(*tiny_data()))
    resumed = tiny_model(cls=Tempered, lr_scheduler=schedule, **arguments)
    quiet_trainer(max_epochs=2).fit(resumed, loader(*tiny_data()), ckpt_path=saved(first))
    assert_close(flat(resumed.ensemble), flat(uninterrupted.ensemble))
    assert resumed.sharpness < 1


class WithoutGradient(nn.Module):
    def __init__(self):
        super().__init__()
        self.fixed, self.learnt = nn.Linear(3, 3), nn.Linear(3, 4)

    def forward(self, x):
        with torch.no_grad():
            x = self.fixed(x)
        return self.learnt(x)


@pytest.mark.filterwarnings("ignore:The task 'b' saw no label")
def test_weight_decay_spares_what_no_loss_reaches_until_one_does():
    model = tiny_model(trunk=WithoutGradient, optimizer=partial(torch.optim.AdamW, lr=0.1, weight_decay=0.5))
    (x, targets), trunk, heads = tiny_data(), model.ensemble.trunks[0], model.ensemble.heads[1]
    before = [flat(part) for part in (trunk.fixed, trunk.learnt, heads)]

    def unchanged():
        return [flat(part).equal(then) for part, then in zip((trunk.fixed, trunk.learnt, heads), before, strict=True)]

    quiet_trainer().fit(model, loader(x, {"a": targets["a"]}))
    assert unchanged() == [True, False, True]
    quiet_trainer().fit(model, whole_batches((x, {"a": targets["a"]}), (x, targets)))
    assert unchanged() == [True, False, False]
