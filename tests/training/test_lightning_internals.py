"""Each test pins one thing that the package assumes of Lightning's internals, and fails if a release changes it."""

import atexit
import os
import signal
import subprocess
import time
from copy import deepcopy
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from torch.utils.data import DataLoader

from mtl_mwgrad.training import lightning_internals as internals
from tests.cli.jobs import slurm
from tests.helpers import quiet_trainer, saved
from tests.processes import on_ranks


class Module(internals.ModuleWithBatchHooks):
    """Notes the batches that it trains on."""

    def __init__(self):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.zeros(())), []

    def training_step(self, batch, batch_idx):
        self.seen.append((self.current_epoch, batch_idx, int(batch)))
        return self.weight * batch.sum()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.loaders = internals.active_loaders(self.trainer)

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def numbers(count=4):
    return DataLoader(range(count))


def fit(*callbacks, loader=None, ckpt_path=None, **arguments):
    trainer, model = quiet_trainer(callbacks=list(callbacks), **arguments), Module()
    trainer.fit(model, numbers() if loader is None else loader, ckpt_path=ckpt_path)
    return trainer, model


def checkpoints_after_each_batch(*callbacks, **arguments):
    taken = []
    taker = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: taken.append(deepcopy(internals.dump_checkpoint(trainer)))
    )
    fit(taker, *callbacks, **arguments)
    return taken


def written(checkpoint):
    torch.save(checkpoint, "edited.ckpt")
    return "edited.ckpt"


def test_the_trainers_untyped_attributes():
    class Data(LightningDataModule):
        train_dataloader = staticmethod(numbers)

    callback, data = LambdaCallback(), Data()
    trainer = quiet_trainer(callbacks=[Callback(), callback], log_every_n_steps=3)
    assert internals.callbacks(trainer, LambdaCallback) == [callback]
    assert internals.log_every_n_steps(trainer) == 3
    assert internals.datamodule(trainer) is internals.datamodule(None) is None
    trainer.fit(Module(), data)
    assert internals.datamodule(trainer) is data


def test_attached_trainer():
    trainer, model = fit()
    assert internals.attached_trainer(model) is trainer
    assert internals.attached_trainer(Module()) is None


def test_a_logger_that_draws_the_graph_traces_the_module():
    class Traced(Module):
        def forward(self, x):
            self.seen.append(internals.is_being_traced(self))
            return self.weight * x

    model = Traced()
    model(torch.ones(1))
    (logger := TensorBoardLogger(".", log_graph=True)).log_graph(model, torch.ones(1))
    logger.finalize("success")
    assert model.seen[:2] == [False, True]


@pytest.mark.parametrize("transfers", [False, True])
def test_the_batch_hooks_run_beside_the_users(transfers):
    calls = []

    class Hooked(Module):
        def _check_batch(self, batch, dataloader_idx):
            calls.append(("check", int(batch)))

        def _transfer_batch(self, batch, device):
            return batch + 20 if transfers else None

    class Data(LightningDataModule):
        train_dataloader = staticmethod(partial(numbers, 1))

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch + 1

        def transfer_batch_to_device(self, batch, device, dataloader_idx):
            return batch + 10

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch + 100

    quiet_trainer().fit(model := Hooked(), Data())
    assert calls == [("check", 121 if transfers else 111)]
    assert model.seen == [(0, 0, 121 if transfers else 111)]


def test_the_example_input_is_not_checked_as_a_batch():
    class Summarised(Module):
        def forward(self, x):
            self.seen.append("forward")
            return x

        def _check_batch(self, batch, dataloader_idx):
            self.seen.append("check")

    model = Summarised()
    model.example_input_array = torch.ones(1)
    quiet_trainer(enable_model_summary=True).fit(model, numbers(1))
    assert model.seen == ["forward", "check", (0, 0, 0)]


@pytest.mark.parametrize("limit", [0, 1])
def test_training_loaders_are_known_at_the_start_of_a_fit(limit):
    found, loader = [], numbers()
    asker = LambdaCallback(on_fit_start=lambda trainer, _: found.extend(internals.training_loaders(trainer)))
    fit(asker, loader=loader, limit_train_batches=limit)
    assert found == [loader] * limit


@pytest.mark.parametrize("stage", ["fit", "validate", "test"])
def test_active_loaders(stage):
    model, loaders = Module(), {"a": numbers(1), "b": numbers(2)}
    getattr(quiet_trainer(), stage)(model, *[numbers(1)] * (stage == "fit"), loaders)
    assert model.loaders.iterables == loaders


def test_every_loader_passes_through_the_wrapper():
    trainer, training, validation, seen = quiet_trainer(), numbers(), numbers(), []
    internals.wrap_loaders(trainer, lambda loader: seen.append(loader) or loader)
    trainer.fit(Module(), training, validation)
    assert seen == [training, validation]


def test_batches_done():
    done = []
    note = lambda trainer, *_: done.append(internals.batches_done(trainer))  # noqa: E731
    fit(LambdaCallback(on_train_batch_start=note, on_train_batch_end=note), loader=numbers(2), max_epochs=2)
    assert done == [0, 1, 1, 2] * 2


def test_a_checkpoint_counts_its_batches():
    taken = checkpoints_after_each_batch(loader=numbers(2), max_epochs=2)
    assert [internals.stored_batch_counts(checkpoint) for checkpoint in taken] == [(1, 1), (2, 2), (1, 3), (2, 4)]
    assert [internals.has_finished_last_batch(checkpoint) for checkpoint in taken] == [False, True] * 2
    internals.scale_batch_counts(taken[-1], 3, 2)
    assert internals.stored_batch_counts(taken[-1]) == (3, 6)


@pytest.mark.parametrize("done", [0, 1, 3])
def test_a_fit_goes_on_from_a_stored_position(done):
    def skip(trainer, _):
        assert len(list(internals.skip_batches(trainer, internals.batches_done(trainer)))) == done

    checkpoint = checkpoints_after_each_batch()[1]
    internals.store_position(checkpoint, 1, internals.BatchCounts(done, 4 + done))
    _, model = fit(LambdaCallback(on_train_start=skip), ckpt_path=written(checkpoint), max_epochs=3)
    assert model.seen == [(epoch, batch, batch) for epoch in (1, 2) for batch in range(4)][done:]


def test_skipping_ends_with_the_loader():
    skipped = []
    fit(LambdaCallback(on_train_start=lambda trainer, _: skipped.extend(internals.skip_batches(trainer, 9))))
    assert len(skipped) == 4


def test_a_dumped_checkpoint_has_what_lightning_saves():
    trainer, _ = fit()
    assert internals.dump_checkpoint(trainer).keys() == torch.load(saved(trainer)).keys()


def test_hpc_checkpoints_are_ignored_and_a_given_one_is_not():
    saved(fit()[0], "hpc_ckpt_1.ckpt")
    os.environ |= slurm("1")

    def first_epoch(ignores, ckpt_path=None):
        trainer = quiet_trainer(max_epochs=2, plugins=SLURMEnvironment(auto_requeue=False))
        if ignores:
            internals.ignore_hpc_checkpoints(trainer)
        trainer.fit(model := Module(), numbers(), ckpt_path=ckpt_path)
        return model.seen[0][0]

    assert [first_epoch(False), first_epoch(True), first_epoch(True, Path("hpc_ckpt_1.ckpt"))] == [1, 0, 1]


def test_cluster_environment():
    environment = SLURMEnvironment(requeue_signal=signal.SIGUSR2)
    assert internals.cluster_environment(quiet_trainer(plugins=environment)) is environment
    assert isinstance(internals.cluster_environment(quiet_trainer()), LightningEnvironment)


def test_script_processes_are_those_that_ddp_starts(monkeypatch):
    class Process:
        returncode = 0

        def __init__(self, *arguments, **options):
            pass

        def poll(self):
            return 0

    assert internals.script_processes(quiet_trainer()) is None
    assert internals.script_processes(quiet_trainer(devices=2, strategy="ddp_spawn")) is None
    trainer = quiet_trainer(devices=3, strategy="ddp")
    monkeypatch.setattr(subprocess, "Popen", Process)
    trainer.strategy.launcher.launch(lambda: None)
    assert [type(process) for process in internals.script_processes(trainer)] == [Process] * 2


def test_the_teardown_that_is_skipped_is_the_one_that_lightning_registers(monkeypatch):
    registered = []
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda *arguments, **options: None)
    monkeypatch.setattr(atexit, "register", registered.append)
    monkeypatch.setattr(atexit, "unregister", registered.remove)
    strategy = quiet_trainer(devices=2, strategy="ddp").strategy
    monkeypatch.setattr(strategy, "_get_process_group_backend", lambda: "nccl")
    strategy.setup_environment()
    assert len(registered) == 1
    internals.skip_process_group_teardown()
    assert registered == []


@pytest.mark.parametrize("skips", [False, True])
def test_the_sigterm_broadcast(skips, monkeypatch):
    """One process pretends to be one of two ranks, so a broadcast that is not skipped gets noticed."""
    broadcasts = []

    def pretend(trainer, _):
        monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
        monkeypatch.setattr(torch.distributed, "broadcast", lambda *arguments, **options: broadcasts.append(1))
        monkeypatch.setattr(trainer.strategy, "world_size", 2)
        if skips:
            internals.skip_sigterm_broadcast(trainer)

    fit(LambdaCallback(on_train_start=pretend, on_train_batch_start=lambda *_: monkeypatch.undo()), loader=numbers(1))
    assert broadcasts == ([] if skips else [1])


def test_the_barrier_waits_at_its_end():
    def run():
        (trainer := quiet_trainer(devices=2, strategy="ddp")).strategy.setup_environment()
        with internals.barrier_without_timeout():
            if trainer.is_global_zero:
                time.sleep(0.2)
                Path("prepared").touch()
        return Path("prepared").exists()

    assert on_ranks(run) == [True, True]


def test_hyperparameters_are_set_as_if_saved():
    ours, theirs = LightningModule(), LightningModule()
    internals.set_hyperparameters(ours, {"rate": 1})
    theirs.save_hyperparameters({"rate": 1})
    ours.hparams["rate"] = theirs.hparams["rate"] = 2
    assert {key: value for key, value in vars(ours).items() if "hp" in key or "hyper" in key} == {
        key: value for key, value in vars(theirs).items() if "hp" in key or "hyper" in key
    }
