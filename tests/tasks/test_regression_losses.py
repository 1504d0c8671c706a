"""Each loss of a regression sees its targets on the scale of its outputs."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import PLANTS, mwgrad, newest_run, quiet_trainer, saved, scored, whole_batches


class PerEntry(mw.Regression):
    def loss(self, outputs, targets):
        return (outputs[..., 0] - targets).abs()


class PerBatch(mw.Regression):
    def loss(self, outputs, targets):
        return (outputs[..., 0] - targets).abs().nanmean()


class Extending(mw.Regression):
    def loss(self, outputs, targets):
        return 2 * super().loss(outputs, targets)


class Clamped(PerEntry):
    def predict(self, outputs):
        prediction = super().predict(outputs)
        return prediction._replace(mean=prediction.mean.clamp(min=0))


class Unscaled(PerEntry):
    def predict(self, outputs):
        return mw.Task.predict(self, outputs[..., 0])


class Laplace(mw.Regression):
    """Its second output is the logarithm of the errors' scale."""

    def loss(self, outputs, targets):
        means, log_scales = outputs.unbind(-1)
        return (means - targets).abs() / log_scales.exp() + log_scales


class LaplaceWithItsOwnVariance(Laplace):
    def predict(self, outputs):
        scale = outputs[..., 1].exp().mean(0) * self.mean_and_std[1]
        return super().predict(outputs)._replace(data_uncertainty=2 * scale.square())


class Dense(mw.DenseRegression):
    def loss(self, outputs, targets):
        return (outputs[..., 0] - targets).abs()


def fitted(task, x, y, epochs=30):
    optimizer = partial(torch.optim.AdamW, lr=0.1, weight_decay=0)
    model = mw.MWGraDModule(
        nn.Identity,
        {"y": task},
        3,
        num_particles=2,
        temperature=0,
        optimizer=optimizer,
        lr_scheduler=mw.WarmupLinearDecay,
    )
    trainer = quiet_trainer(max_epochs=epochs)
    trainer.fit(model, whole_batches(*[(x, {"y": y})] * 4))
    return model, trainer


@pytest.mark.parametrize(
    ("task", "shape"),
    [
        (PerEntry(), ()),
        (PerEntry(log_offset=1000), ()),
        (PerEntry(size=2), (2,)),
        (PerBatch(), ()),
        (Extending(), ()),
        (Clamped(), ()),
        (Laplace(), ()),
        (Dense(), (4,)),
    ],
)
def test_a_subclasss_loss_learns_the_labels_and_their_noise(task, shape):
    x = torch.randn(256, *(shape if task.is_dense else ()), 3)
    clean = 650 + 120 * (x[:, :2] if shape == (2,) else x[..., 0])
    y = clean + 30 * torch.randn_like(clean)
    y.view(-1)[::7] = torch.nan
    prediction = fitted(task, x, y)[0].predict(x)["y"]
    assert (prediction.mean - clean).abs().mean() < 12
    assert 20 < prediction.data_uncertainty.mean().sqrt() < 45


def test_a_subclass_with_a_variance_of_its_own_must_say_what_trains_it():
    x = torch.randn(256, 3)
    y = 650 + 120 * x[:, 0] + torch.distributions.Laplace(0, 20).sample([256])
    task = LaplaceWithItsOwnVariance()
    with pytest.raises(ValueError, match=r"task 'y' has its own loss.*loss_trains_variance = True"):
        fitted(task, x, y)
    task.loss_trains_variance = True
    prediction = fitted(task, x, y)[0].predict(x)["y"]
    scale = (prediction.data_uncertainty / 2).sqrt().mean()
    assert scale.item() == pytest.approx((prediction.mean - y).abs().mean().item(), rel=0.1)


@pytest.mark.filterwarnings("ignore:These trainable parameters")
def test_a_subclass_that_predicts_its_raw_outputs_gets_raw_targets():
    x = torch.randn(256, 3)
    y = 3 + x[:, 0] / 2
    assert (fitted(Unscaled(), x, y)[0].predict(x)["y"].mean - y).abs().mean() < 0.1


@pytest.mark.parametrize(("loss", "expected"), [("squared", (0.125 + 4.5) / 2), ("absolute", 1.75), ("huber", 1.3125)])
def test_each_loss_has_its_value(loss, expected):
    model = mw.MWGraDModule(nn.Identity, {"y": mw.Regression(10, 2, loss=loss), "z": mw.Regression(0, 1)}, 3)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    figures = scored(model, torch.randn(2, 3), {"y": torch.tensor([11.0, 4.0]), "z": torch.tensor([2.0, 2.0])})
    assert (figures["y"]["loss"], figures["z"]["loss"]) == pytest.approx((expected, 2))


def test_the_absolute_loss_ignores_outliers_and_is_stored():
    x = torch.randn(256, 3)
    y = x[:, 0].clone()
    y[::10] += 20
    model, trainer = fitted(mw.Regression(loss="absolute"), x, y)
    assert (model.predict(x)["y"].mean - x[:, 0]).abs().mean() < 0.2  # the mean lies 2 above
    assert_close(scored(mw.load(saved(trainer)), x, {"y": y}), scored(model, x, {"y": y}))


def test_a_config_names_the_loss():
    tasks = "{height: {class_path: Regression, init_args: {loss: huber}}}"
    flags = ["--data.path", PLANTS, "--data.targets", "{height: regression}", "--recipe", "smooth"]
    mwgrad("train", "--data", "TableDataModule", *flags, "--model.tasks", tasks, "--trainer.max_steps", 1)
    assert mw.load(newest_run() / "checkpoints" / "last.ckpt").tasks["height"].constructor_keywords["loss"] == "huber"


def test_an_unknown_loss_is_refused():
    with pytest.raises(ValueError, match="loss must be"):
        mw.Regression(loss="l1")
