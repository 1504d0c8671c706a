"""Replay and RunCheckpoints with any LightningModule, and beside Lightning's own callbacks."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Callback, LightningModule, seed_everything
from lightning.pytorch.callbacks import EMAWeightAveraging, GradientAccumulationScheduler, StochasticWeightAveraging
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from mtl_mwgrad.training import hardware
from mtl_mwgrad.training.callbacks import checkpointing
from mtl_mwgrad.training.callbacks.checkpointing import RunCheckpoints
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.callbacks.replay import Replay
from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model


class Plain(LightningModule):
    def __init__(self, norm):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 4), norm(4), nn.Dropout(0.2), nn.Linear(4, 1))

    def training_step(self, batch, index):
        return sum((self.net(rows) - rows[:, :1]).square().mean() for rows in batch.values())

    def validation_step(self, batch, index):
        self.log_dict({"val/loss": float(self.global_step), "val/other": -float(self.global_step)})

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05, momentum=0.5)


class Stop(Callback):
    def __init__(self, batch):
        self.batch = batch

    def on_train_batch_end(self, trainer, model, outputs, batch, index):
        if trainer.current_epoch * 7 + index == self.batch:
            os.kill(os.getpid(), signal.SIGTERM)


def fit(folder, *callbacks, resume=False, norm=nn.BatchNorm1d, **arguments):
    """Four epochs of seven steps, in each of which the short loader starts over three times."""
    seed_everything(0, verbose=False)
    rows = torch.randn(36, 3)
    loaders = {"long": DataLoader(rows[:28], 4, shuffle=True), "short": DataLoader(rows[28:], 4, shuffle=True)}
    saver, model = RunCheckpoints(**arguments), Plain(norm)
    saver.folder = Path(folder)
    trainer = quiet_trainer(max_epochs=4, enable_checkpointing=True, callbacks=[*callbacks, Replay(), saver])
    trainer.fit(model, loaders, DataLoader(rows, 36), ckpt_path=f"{folder}/last.ckpt" if resume else None)
    return model.state_dict()


def saved(folder, name):
    return torch.load(f"{folder}/{name}.ckpt", weights_only=True)


OTHERS = {
    "alone": Callback,
    "ema": lambda: EMAWeightAveraging(decay=0.8),
    "swa": lambda: StochasticWeightAveraging(0.01, swa_epoch_start=2, annealing_epochs=3),
    "accumulation": lambda: GradientAccumulationScheduler({1: 2}),
}


@pytest.mark.filterwarnings("ignore:.*(resuming from a checkpoint|many workers|accumulate_grad_batches|optimizer.step)")
@pytest.mark.parametrize(
    ("other", "batch"),
    [("alone", 11), ("alone", 13), ("ema", 11), ("swa", 11), ("swa", 13), ("swa", 27), ("accumulation", 8)],
)
def test_resuming_with_loaders_of_unequal_sizes(other, batch):
    whole = fit("whole", OTHERS[other]())
    with pytest.raises(SystemExit):
        fit("parts", OTHERS[other](), Stop(batch))
    assert_close(fit("parts", OTHERS[other](), resume=True), whole, rtol=0, atol=0)
    assert_close(saved("parts", "last")["state_dict"], whole, rtol=0, atol=0)
    assert_close(saved("parts", "best")["state_dict"], saved("whole", "best")["state_dict"], rtol=0, atol=0)


@pytest.mark.parametrize("norm", [nn.BatchNorm1d, nn.Identity])
def test_swas_average_is_the_best_checkpoint_and_a_finished_run_stays(norm):
    average = fit("run", OTHERS["swa"](), norm=norm)
    assert_close(saved("run", "best")["state_dict"], average, rtol=0, atol=0)
    assert_close(fit("run", OTHERS["swa"](), norm=norm, resume=True), average, rtol=0, atol=0)


def test_the_monitor_chooses_the_best_and_a_resumed_run_keeps_its_own():
    fit("other", monitor="val/other")
    assert saved("other", "best")["global_step"] == 28
    with pytest.raises(SystemExit):
        fit("old", Stop(13))
    fit("old", resume=True, monitor="val/other")
    assert saved("old", "best")["global_step"] == 7


def test_ranks_meet_about_once_a_second(monkeypatch):
    clock, meetings = SimpleNamespace(now=0.0), []
    monkeypatch.setattr(checkpointing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    strategy = SimpleNamespace(root_device="cpu", reduce=lambda values, reduce_op: meetings.append(clock.now) or values)
    agreement = checkpointing._Agreement()
    for _ in range(40):
        clock.now += 0.125
        agreement.largest(SimpleNamespace(world_size=2, strategy=strategy), [0], now=False)
    assert meetings == [0.125, 0.375, 0.875, 1.875, 2.875, 3.875, 4.875]


def test_choosing_the_precision_leaves_cuda_uninitialised(monkeypatch):
    this = os.getpid()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda gpu: (7 + gpu * (os.getpid() != this), 0))
    assert hardware.fastest_precision("cuda", [1]) == "bf16-mixed"
    assert hardware.fastest_precision("cuda") == hardware.fastest_precision("cuda", 1) == "32-true"


@pytest.mark.parametrize("other", ["alone", "ema"])
def test_a_fit_ends_in_the_same_best_state_in_memory_as_on_disk(other):
    saver, model, (x, targets) = RunCheckpoints(monitor="val/score"), tiny_model(), tiny_data()
    saver.folder = Path("run")
    opposite = {"a": x.argmin(1), "b": 1 - targets["b"]}  # so that validation prefers an early state
    trainer = quiet_trainer(max_epochs=3, enable_checkpointing=True, callbacks=[OTHERS[other](), KeepBest(), saver])
    trainer.fit(model, loader(x, targets), loader(x, opposite))
    best = saved("run", "best")
    assert best["global_step"] < trainer.global_step
    assert_close(model.state_dict(), best["state_dict"], rtol=0, atol=0)
    assert_close(model.calibration["scores"], best["calibration"]["scores"], rtol=0, atol=0)
