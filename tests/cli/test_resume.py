import errno
import json
import os
import shutil
import signal
from functools import cache
from pathlib import Path

import pytest

from tests.cli.jobs import forked, ranks
from tests.helpers import ROOT, TINY, assert_same_state, checkpoint, mwgrad, newest_run, train
from tests.processes import forked_python

#: Dropout, a critic, weights, a schedule and fresh overlays: every kind of state.
FLAGS = [
    *("--config", "methods/mwgrad_nn.yaml", "--trainer.callbacks", "tests.cli.faults.Fault"),
    *("--model.trunk", "MLP", "--model.trunk.dropout", "0.2", "--model.trunk.feature_dim", "8"),
]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Like `train`, but it trains only once for the same flags, and after that copies the run."""

    @cache
    def trained(*flags):
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path_factory.mktemp("finished"))
            return train(*flags).resolve().parent.parent

    def copied(*flags, root="runs"):
        assert "FAULT" not in os.environ
        return newest_run(shutil.copytree(trained(*flags), root))

    return copied


def assert_same_run(first, second):
    for name in ("last", "best"):
        assert_same_state(checkpoint(first, name), checkpoint(second, name))
    assert len({str(json.loads((run / "metrics.json").read_text())["tasks"]) for run in (first, second)}) == 1


@pytest.mark.parametrize(
    ("fault", "flags"),
    [
        ("SIGINT@2", ""),
        ("SIGTERM@5", ""),
        ("SIGTERM@8", "--trainer.val_check_interval 2"),
        ("SIGINT@6", "--trainer.accumulate_grad_batches 4"),
        ("SIGINT@3", "--trainer.precision 16-mixed --data.num_workers 1"),
        ("SIGINT@7", "--trainer.max_steps 10"),
        ("SIGINT@8", "--model.backbone ResidualBackbone --model.backbone.width 2 --model.trunk SharedMLP"),
        ("SIGINT@8", "--trainer.callbacks+=EMAWeightAveraging --trainer.callbacks.decay 0.5"),
        ("SIGINT@8", "--model.gram_space features --model.normalize_gradients true --model.optimizer Muon"),
    ],
)
def test_a_stopped_run_ends_like_the_uninterrupted_one(fault, flags, finished, monkeypatch, capsys):
    flags = [*FLAGS, *flags.split()]
    whole = finished(*flags, root="whole")
    monkeypatch.setenv("FAULT", fault)
    with pytest.raises(SystemExit) as stop:
        train(*flags)
    assert stop.value.code == 128 + getattr(signal, fault.partition("@")[0])
    assert "--ckpt_path last" in capsys.readouterr().out
    stopped = newest_run()
    assert 0 < checkpoint(stopped)["global_step"] < checkpoint(whole)["global_step"]
    monkeypatch.delenv("FAULT")
    assert train(*flags, "--ckpt_path", "last") == stopped
    assert_same_run(stopped, whole)


def test_a_killed_run_resumes_without_its_command(finished):
    assert forked_python(ROOT / "train.py", *TINY, *FLAGS, env={"FAULT": "SIGKILL@8"}, check=False).returncode == -9
    mwgrad("train", "--ckpt_path", "last")
    assert_same_run(newest_run(), finished(*FLAGS, root="whole"))


def test_two_ranks_stop_and_resume_together():
    """Lightning starts the second rank. If it outlived the first's error, `forked_python` would wait for its output."""
    flags = [*TINY, *FLAGS, "--trainer.devices", 2, "--data.batch_size", 8]
    codes, output = forked(["train", *flags, "--trainer.default_root_dir", "whole"], *ranks("srun"))
    assert codes == [0, 0], output
    assert forked_python(ROOT / "train.py", *flags, env={"FAULT": "SIGTERM@1"}, check=False).returncode == 143
    failed = forked_python(ROOT / "train.py", *flags, "--ckpt_path", "last", env={"FAULT": "error@8"}, check=False)
    assert (failed.returncode, failed.stderr) == (1, "error: The first rank's own trouble.\n")
    codes, output = forked(["train", *flags, "--ckpt_path", "last"], *ranks("srun"))
    assert codes == [0, 0], output
    assert_same_run(newest_run(), newest_run("whole"))


def test_last_finds_the_run_with_these_settings_and_a_finished_one_stays(finished):
    first = finished()
    before = checkpoint(first)
    train("--seed_everything", 1)
    assert train("--ckpt_path", "last") == first
    assert_same_state(checkpoint(first), before)


def test_more_epochs_continue_a_finished_run(finished):
    before = checkpoint(finished())["state_dict"]
    after = checkpoint(train("--ckpt_path", "last", "--trainer.max_epochs", 3))
    assert after["global_step"] == 18
    assert not after["state_dict"]["ensemble.heads.0.module.bias"].equal(before["ensemble.heads.0.module.bias"])


def test_last_is_the_latest_state_though_validation_did_not_improve():
    folder = train("--model.optimizer.lr", 0, "--model.trunk", "LeNet")
    assert (checkpoint(folder, "best")["global_step"], checkpoint(folder)["global_step"]) == (6, 12)


def test_a_full_disk_leaves_the_previous_checkpoint(finished, monkeypatch, capsys):
    folder = finished()
    before = {path: path.read_bytes() for path in (folder / "checkpoints").iterdir()}
    write = Path.write_bytes

    def fill_up(path, data):
        write(path, data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(SystemExit):
        train("--ckpt_path", "last", "--trainer.max_epochs", 3)
    assert "No space left" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (folder / "checkpoints").iterdir()} == before


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(monkeypatch, capsys):
    monkeypatch.setenv("FAULT", "nan@7")
    with pytest.raises(SystemExit):
        train(*FLAGS)
    assert "'bottom_right' is not finite at step 8" in capsys.readouterr().err
    last = checkpoint(newest_run())
    assert last["global_step"] == 6
    assert all(tensor.isfinite().all() for tensor in last["state_dict"].values())
