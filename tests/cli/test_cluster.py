"""Requeueing, signals to a whole job, ranks that a launcher starts, and resuming on other devices."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import LightningDataModule

from tests.cli.jobs import forked, ranks, slurm
from tests.helpers import TINY, assert_same_state, checkpoint, loader, mwgrad, newest_run, tiny_data, train

#: Without BatchNorm and dropout, so that the devices share the batch exactly.
FLAGS = ["--trainer.callbacks", "tests.cli.faults.Fault", "--model.trunk", "LeNet", "--model.optimizer", "SGD"]
TWO = ["--trainer.devices", 2, "--data.batch_size", 8]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    environment = dict(os.environ)
    folder = train(*FLAGS, root=tmp_path_factory.mktemp("whole"))
    os.environ.clear()
    os.environ.update(environment)
    return folder


@pytest.fixture
def scontrol(monkeypatch):
    """A mock. It writes its arguments to the file that this returns."""
    Path("bin").mkdir()
    Path("bin/scontrol").write_text('#!/bin/sh\necho "$@" >> called\necho "$REFUSAL" >&2\ntest -z "$REFUSAL"\n')
    Path("bin/scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}:{os.environ['PATH']}")
    previous = signal.getsignal(signal.SIGUSR1)
    yield Path("called")
    signal.signal(signal.SIGUSR1, previous)


def stopped(*flags, fault="SIGTERM@7"):
    os.environ["FAULT"] = fault
    with pytest.raises(SystemExit, match=str(128 + getattr(signal, fault.partition("@")[0]))):
        train(*FLAGS, *flags)
    del os.environ["FAULT"]
    return newest_run()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and "events" not in path.name}


def scores(folder):
    return json.loads((folder / "metrics.json").read_text())["tasks"]


def test_a_requeued_job_resumes_its_own_run(whole, scontrol, capsys):
    os.environ |= slurm("7_1")
    requeued = stopped(fault="SIGUSR1@7")
    assert scontrol.read_text() == "requeue 7_1\n"
    assert not list(Path().rglob("hpc*"))
    others = [stopped("--trainer.max_epochs", 3, fault="SIGTERM@1")]  # the same job's next command
    os.environ |= slurm("7_2")
    others.append(stopped(fault="SIGTERM@1"))
    before = [contents(folder) for folder in others]

    os.environ |= slurm("7_1", restarts=1)
    assert train(*FLAGS) == requeued
    assert "Resuming from step 8" in capsys.readouterr().out
    assert_same_state(checkpoint(requeued), checkpoint(whole))
    assert [contents(folder) for folder in others] == before
    assert scontrol.read_text() == "requeue 7_1\n"

    os.environ |= slurm("7_2", restarts=1)
    mwgrad("train", "--ckpt_path", "last")
    assert newest_run() == others[1]


def test_a_refused_requeue_is_reported(scontrol, capsys):
    os.environ |= slurm("7") | {"REFUSAL": "Operation disabled", "FAULT": "SIGUSR1@1"}
    with pytest.raises(SystemExit, match=r"^1$"):
        train(*FLAGS)
    assert "`scontrol requeue 7` failed: Operation disabled" in capsys.readouterr().err
    assert checkpoint(newest_run())["global_step"] == 2


def test_another_jobs_hpc_checkpoint_is_never_loaded(whole, scontrol):
    other = stopped("--seed_everything", 1, fault="SIGTERM@1") / "checkpoints" / "last.ckpt"
    for root in "runs", ".":
        shutil.copy(other, f"{root}/hpc_ckpt_1.ckpt")
    os.environ |= slurm("8")
    folder = train(*FLAGS)
    assert_same_state(checkpoint(folder), checkpoint(whole))
    mwgrad("evaluate", "--ckpt_path", folder / "checkpoints" / "best.ckpt", "--output", "metrics.json")
    assert scores(folder) == scores(Path()) == scores(whole)


@pytest.mark.parametrize(("fault", "step"), [("SIGTERM*@validation", 6), ("SIGUSR1*@1", 2)])
def test_a_signal_to_every_process_saves_the_step(scontrol, fault, step):
    command = ["train", *TINY, *FLAGS, "--data.num_workers", 1, "--data.val_size", 96]
    codes, output = forked(command, slurm("9") | {"FAULT": fault})
    assert codes == [128 + getattr(signal, fault.partition("*")[0])], output
    assert "Traceback" not in output
    assert checkpoint(newest_run())["global_step"] == step


def mark_worker(number):
    Path("worker").touch()


class OwnLoaders(LightningDataModule):
    def train_dataloader(self):
        return loader(*tiny_data(64), num_workers=1, persistent_workers=True, worker_init_fn=mark_worker)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_own_loaders_workers_survive_too_and_keep_their_init_function(name):
    tasks = "{a: {class_path: Classification, init_args: {num_classes: 3}}, b: {class_path: Binary}}"
    flags = ["--data", f"{__name__}.OwnLoaders", "--model.trunk.in_features", 3, "--model.tasks", tasks, *FLAGS[:2]]
    codes, output = forked(["train", *flags, "--trainer.accelerator", "cpu"], {"FAULT": f"{name}*@0"})
    assert codes == [128 + getattr(signal, name)], output
    assert checkpoint(newest_run())["global_step"] == 1
    assert Path("worker").exists()


@pytest.mark.parametrize("launcher", ["srun", "torchrun"])
def test_a_drawn_seed_is_the_same_on_all_ranks(launcher):
    flags = ["--seed_everything", "true", "--trainer.callbacks", "tests.cli.faults.WriteSeed", "--trainer.max_steps", 1]
    codes, output = forked(["train", *TINY, *TWO, *flags], *ranks(launcher))
    assert codes == [0, 0], output
    seed = yaml.safe_load((newest_run() / "config.yaml").read_text())["seed_everything"]
    assert Path("seed_0").read_text() == Path("seed_1").read_text() == str(seed)


def test_a_run_goes_on_with_other_devices_and_the_same_combined_batch(whole):
    folder = stopped(fault="SIGTERM@1")
    assert yaml.safe_load((folder / "config.yaml").read_text())["trainer"]["devices"] == 1
    # In their first steps the ranks compare signals at least every other step, however fast the machine is.
    codes, output = forked(["train", *TINY, *FLAGS, *TWO, "--ckpt_path", "last"], *ranks("srun", FAULT="SIGTERM@2"))
    assert codes == [143, 0], output
    assert output.count("Combined batch: 16 (8 x 2 devices), 6 steps per epoch") == 1
    assert 2 < checkpoint(folder)["global_step"] < 6
    assert train(*FLAGS, "--ckpt_path", "last") == folder
    assert_same_state(checkpoint(folder), checkpoint(whole), tolerance=1e-5)


def test_accumulation_may_stand_in_for_the_batch_size():
    """A plain ensemble, because kernels see each accumulated batch by itself."""
    plain = ["--config", "methods/ensemble.yaml"]
    folder = stopped(*plain)
    halves = ["--data.batch_size", 8, "--trainer.accumulate_grad_batches", 2]
    assert train(*FLAGS, *plain, *halves, "--ckpt_path", "last") == folder
    assert_same_state(checkpoint(folder), checkpoint(train(*FLAGS, *plain, root="whole")), tolerance=1e-5)


def forget_the_batch(folder, devices):
    """Remove the checkpoint's record, so that only config.yaml tells of the combined batch."""
    torch.save({k: v for k, v in checkpoint(folder).items() if k != "batching"}, folder / "checkpoints" / "last.ckpt")
    config = folder / "config.yaml"
    config.write_text(config.read_text().replace("devices: 1", f"devices: {devices}"))


def test_another_combined_batch_is_refused_by_the_record_or_else_by_the_config(whole, capsys):
    folder = stopped()

    def refused(message, *flags):
        before = contents(folder)
        with pytest.raises(SystemExit, match=r"^1$"):
            train(*FLAGS, "--ckpt_path", "last", *flags)
        assert message in capsys.readouterr().err
        assert contents(folder) == before

    refused("was 16 (16 x 1 device), and would now be 8 (8 x 1 device)", "--data.batch_size", 8)
    refused("Set --data.batch_size 8,", "--trainer.accumulate_grad_batches", 2)
    forget_the_batch(folder, "auto")
    refused("was 16 (16 x 1 device)", "--data.batch_size", 32)
    assert train(*FLAGS, "--ckpt_path", "last") == folder
    assert "did not record its number of devices, so it is taken to be 1" in capsys.readouterr().out
    assert_same_state(checkpoint(folder), checkpoint(whole))


def test_last_tells_runs_apart_by_their_combined_batch():
    first = stopped(fault="SIGTERM@1")
    stopped("--data.batch_size", 32, fault="SIGTERM@1")
    assert train(*FLAGS, "--ckpt_path", "last", "--trainer.max_steps", 3) == first


def test_one_ranks_error_is_printed_without_waiting_for_the_others(monkeypatch):
    # Under NCCL, destroying the main group waits for the other ranks.
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda group=None: group or signal.pause())
    codes, output = forked(["train", *TINY, *FLAGS, *TWO], *ranks("srun", FAULT="error@1"), wait_for=1)
    assert codes == [1, None], output
    assert output.endswith("error: The first rank's own trouble.\n")
