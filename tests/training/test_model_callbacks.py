"""The callbacks that a model brings along: no subclass displaces them, and they leave nothing behind."""

import inspect

import pytest
import torch
import torch._functorch.config
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import mtl_mwgrad as mw
from tests.helpers import loader, quiet_trainer, saved, tiny_data, tiny_model
from tests.processes import on_ranks

BATCHES = loader(*tiny_data())


class OwnCallbacks(mw.MWGraDModule):
    def configure_callbacks(self):
        self.losses_seen = []

        def note(trainer, *_):
            self.losses_seen.append(trainer.callback_metrics["train/loss"])

        return LambdaCallback(on_train_batch_end=note)

    def on_save_checkpoint(self, checkpoint):
        checkpoint["note"] = "kept"


def test_a_subclass_has_its_own_callbacks_beside_the_models():
    model = tiny_model(cls=OwnCallbacks)
    quiet_trainer().fit(model, BATCHES, BATCHES)
    assert len(model.losses_seen) == len(BATCHES)
    assert model.report["examples"] == 32


def test_a_subclass_saves_a_whole_checkpoint_of_weights_alone():
    """Lightning asks no callback for such a checkpoint."""
    model = tiny_model(cls=OwnCallbacks)
    trainer = quiet_trainer()
    trainer.fit(model, BATCHES)
    trainer.save_checkpoint("weights.ckpt", weights_only=True)
    inputs, _ = tiny_data()
    loaded = OwnCallbacks.load_from_checkpoint("weights.ckpt", trust=True)
    torch.testing.assert_close(loaded(inputs), model(inputs))


def fail(*_):
    raise RuntimeError("stop")


@pytest.mark.parametrize("fails", [False, True])
def test_a_fit_leaves_the_trainer_the_parameters_and_torch_as_it_found_them(fails):
    during = []
    own = LambdaCallback(
        on_train_batch_start=lambda *_: during.append(torch._functorch.config.donated_buffer),
        on_train_batch_end=fail if fails else None,
    )
    model = tiny_model()
    trainer = quiet_trainer(callbacks=[own])
    if fails:
        with pytest.raises(RuntimeError, match="stop"):
            trainer.fit(model, BATCHES)
    else:
        trainer.fit(model, BATCHES)
    assert set(during) == {False}
    assert torch._functorch.config.donated_buffer
    assert trainer.callbacks == [own]
    assert not any(parameter._backward_hooks for parameter in model.parameters())


def test_no_batchs_graph_outlives_its_backward_pass():
    held = []
    own = LambdaCallback(on_before_optimizer_step=lambda _, model, optimizer: held.append(model._run.outcome))
    quiet_trainer(callbacks=[own]).fit(tiny_model(), BATCHES)
    assert held == [None] * len(BATCHES)


def test_help_shows_the_constructors_arguments():
    assert list(inspect.signature(mw.MWGraDModule).parameters)[:2] == ["trunk", "tasks"]


def test_the_heads_graph_is_gone_before_the_trunks_go_backward():
    answers = []

    def note(trainer, model, loss):
        answers.extend(answer for of_group in model._run.outcome.losses.heads.answers for answer in of_group)

    quiet_trainer(callbacks=[LambdaCallback(on_before_backward=note)]).fit(tiny_model(), BATCHES)
    assert answers
    assert not any(answer.outputs.requires_grad for answer in answers)


def test_the_tuner_validates_named_loaders_and_follows_the_loss():
    inputs, targets = tiny_data()
    named = {name: DataLoader(TensorDataset(inputs, labels), 8) for name, labels in targets.items()}
    model = tiny_model()
    trainer = quiet_trainer(max_epochs=3)
    Tuner(trainer).lr_find(model, BATCHES, named, num_training=30, max_lr=0.1, update_attr=False)
    assert model.report["tasks"]["a"]["labels"] == 32


def test_a_second_trainer_within_a_fit_does_not_freeze_its_figures():
    learning_rates = []

    def test_elsewhere(trainer, model):
        quiet_trainer().test(model, BATCHES, verbose=False)
        model.trainer = trainer
        learning_rates.append(trainer.callback_metrics.pop("learning_rate"))

    own = LambdaCallback(on_train_epoch_end=test_elsewhere)
    quiet_trainer(callbacks=[own], max_epochs=2, log_every_n_steps=1).fit(tiny_model(), BATCHES)
    assert len(learning_rates) == 2


class Lean(mw.MWGraDModule):
    def on_save_checkpoint(self, checkpoint):
        for key in ("calibration", "validation_rows", "first_epochs"):
            del checkpoint[key]


def test_a_subclass_may_drop_what_validation_has_left_in_a_checkpoint():
    trainer = quiet_trainer()
    trainer.fit(tiny_model(cls=Lean), BATCHES, BATCHES)
    resumed = quiet_trainer(max_epochs=2)
    resumed.fit(tiny_model(cls=Lean), BATCHES, BATCHES, ckpt_path=saved(trainer))
    assert resumed.global_step == 2 * len(BATCHES)


class Unfinished(LightningDataModule):
    """Its batches are bare tensors until they are on the device."""

    def train_dataloader(self):
        return DataLoader(tiny_data()[0], 8)

    val_dataloader = train_dataloader

    def on_after_batch_transfer(self, inputs, dataloader_idx):
        return inputs, {"a": inputs.argmax(1) + self.shift, "b": (inputs[:, 0] > 0).long()}


def test_a_batch_is_checked_once_the_users_hook_has_finished_it():
    data = Unfinished()
    data.shift = 0
    model = tiny_model()
    quiet_trainer().fit(model, data)
    assert model.report["examples"] == 32
    data.shift = 5
    with pytest.raises(ValueError, match="'a'"):
        quiet_trainer().fit(tiny_model(), data)


def test_an_ordinary_step_under_ddp_has_two_collectives_beside_its_gradients():
    def fit():
        trunk = lambda: nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4))  # noqa: E731
        model = tiny_model(trunk=trunk, update_weights_every=16)
        profiler = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU])
        watch = LambdaCallback(
            on_train_batch_start=lambda trainer, *_: trainer.global_step == 3 and profiler.start(),
            on_train_batch_end=lambda trainer, *_: trainer.global_step == 4 and profiler.stop(),
        )
        quiet_trainer(devices=2, strategy="ddp", callbacks=[watch]).fit(model, loader(*tiny_data(), 4))
        return [event.name for event in profiler.events() if event.name.startswith("c10d::")], model.state_dict()

    (collectives, state), (_, other_state) = on_ranks(fit)
    assert collectives == ["c10d::allreduce_"] * 3
    torch.testing.assert_close(state, other_state, rtol=0, atol=0)
