"""A user's LightningDataModule may set its tasks in `setup`, bring a DistributedSampler, or stream."""

import json
import os
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.cli.jobs import forked, ranks
from tests.cli.own_data import SIZES, Plain
from tests.helpers import ROOT, assert_same_state, checkpoint, mwgrad, newest_run, python, quiet_trainer
from tests.processes import forked_python

SWA = {"class_path": "StochasticWeightAveraging", "init_args": {"swa_lrs": 0.01, "swa_epoch_start": 1}}


def training(data, *flags):
    model = ["--model.trunk", "tests.cli.own_data.Trunk", "--model.num_particles", 2]
    trainer = ["--trainer.max_epochs", 2, "--trainer.accelerator", "cpu", "--trainer.precision", 32]
    return ["train", "--data", f"tests.cli.own_data.{data}", *model, *trainer, *flags]


def evaluation(*flags):
    path = newest_run() / "checkpoints" / "best.ckpt"
    return ["evaluate", "--ckpt_path", path, "--trust", "--output", "again.json", *flags]


def on_two_devices(arguments, strategy):
    """All that the command prints."""
    arguments = [*arguments, "--trainer.devices", 2, "--trainer.accelerator", "cpu"]
    if strategy == "torchrun":
        codes, output = forked(arguments, *ranks("torchrun"))
        assert codes == [0, 0], output
        return output
    run = python if strategy == "ddp_fork" else forked_python  # torch refuses to fork from a fork that has sought CUDA
    done = run("-m", "mtl_mwgrad", *arguments, "--trainer.strategy", strategy, env={"PYTHONPATH": str(ROOT)})
    return done.stdout + done.stderr


def assert_covers(path, split):
    """The report at `path` has the figures of a plain loader of all rows."""
    model = mw.load(newest_run() / "checkpoints" / "best.ckpt", trust=True)
    quiet_trainer().test(model, Plain().loader(split), verbose=False)
    report = json.loads(Path(path).read_text())
    assert report["examples"] == SIZES[split]
    assert_close(report["tasks"], model.report["tasks"], rtol=1e-4, atol=1e-5)
    return report


def test_tasks_from_setup_give_the_same_run_and_it_resumes(monkeypatch):
    fault = ["--trainer.callbacks", "tests.cli.faults.Fault"]
    mwgrad(*training("Plain", *fault))
    whole = checkpoint(newest_run())
    monkeypatch.setenv("FAULT", "SIGTERM@7")
    with pytest.raises(SystemExit, match="143"):
        mwgrad(*training("LateTasks", *fault))
    monkeypatch.delenv("FAULT")
    mwgrad("train", "--ckpt_path", "last")
    assert_same_state(checkpoint(newest_run()), whole)
    mwgrad(*evaluation())
    assert_covers("again.json", "test")
    assert "WORLD_SIZE" not in os.environ


@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork", "torchrun"])
def test_tasks_from_setup_on_two_devices(strategy):
    on_two_devices(training("LateTasks"), strategy)
    on_two_devices(training("LateTasks", "--ckpt_path", "last", "--trainer.max_epochs", 3), strategy)
    curve = EventAccumulator(str(newest_run())).Reload().Scalars("val/loss")
    assert [event.step for event in curve] == [2, 5, 8]
    assert checkpoint(newest_run())["global_step"] == 9
    assert_covers(newest_run() / "metrics.json", "test")


@pytest.mark.filterwarnings("ignore:Your `test_dataloader`'s sampler has shuffling")
@pytest.mark.parametrize(
    ("source", "strategy"), [("torch", "ddp"), ("torch", "ddp_spawn"), ("fixed", "ddp"), ("trainer", "torchrun")]
)
def test_each_pass_covers_all_rows_of_an_own_sampler(source, strategy):
    on_two_devices(training("OwnSampler", "--data.ranks", source, "--trainer.callbacks+", json.dumps(SWA)), strategy)
    assert_covers(newest_run() / "metrics.json", "test")
    assert len(checkpoint(newest_run(), "best")["calibration"]["scores"]["a"]) == SIZES["val"]
    on_two_devices(evaluation(), strategy)
    assert_covers("again.json", "test")
    mwgrad(*evaluation("--split", "val"))
    tasks = assert_covers("again.json", "val")["tasks"]
    *_, earlier, last = EventAccumulator(str(newest_run())).Reload().Scalars("val/a/loss")
    assert (last.step, last.value) == (7, pytest.approx(tasks["a"]["loss"]))
    assert earlier.step == 7


@pytest.mark.parametrize("is_sharded", [False, True])
def test_a_stream_that_every_rank_reads_whole_is_named_and_scored_once(is_sharded):
    output = on_two_devices(training("Streams", "--data.is_sharded", is_sharded, "--trainer.max_steps", 8), "ddp")
    assert_covers(newest_run() / "metrics.json", "test")
    output += on_two_devices(evaluation(), "ddp")
    assert_covers("again.json", "test")
    assert output.count("same training rows from Stream") == (not is_sharded)


def test_evaluating_it_on_one_device_gives_no_advice_about_ranks():
    mwgrad(*training("Plain"))
    assert "sync_dist" not in forked_python("-m", "mtl_mwgrad", *evaluation(), env={"PYTHONPATH": str(ROOT)}).stderr
