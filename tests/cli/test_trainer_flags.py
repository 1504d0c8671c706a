"""Lightning's flags on the command line. `training/test_precision.py` checks their arithmetic."""

import json
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import ROOT, TINY, assert_same_state, checkpoint, mwgrad, train
from tests.processes import forked_python


@pytest.mark.parametrize(
    ("flags", "steps"),
    [
        ("--trainer.max_steps 7", 7),
        ("--trainer.accumulate_grad_batches 4 --trainer.gradient_clip_val 0.5", 4),
        ("--trainer.limit_train_batches 2", 4),
        ('--trainer.max_time {"microseconds":1}', 1),
        ("--trainer.precision bf16-mixed --trainer.gradient_clip_val 1", 12),
        ("--trainer.limit_val_batches 0", 12),
        ("--data.val_size 0", 12),
        pytest.param(
            "--trainer.overfit_batches 1", 2, marks=pytest.mark.filterwarnings("ignore:You requested to overfit")
        ),
    ],
)
def test_global_step_counts_optimiser_steps(flags, steps):
    folder = train(*flags.split())
    assert checkpoint(folder)["global_step"] == json.loads((folder / "training.json").read_text())["steps"] == steps


def test_precision_64_trains_and_evaluates_in_float64():
    folder = train("--trainer.precision", 64)
    assert checkpoint(folder)["state_dict"]["flow.weights"].dtype == torch.float64
    mwgrad("evaluate", "--ckpt_path", folder / "checkpoints" / "best.ckpt", "--output", "again.json")
    first, again = (json.loads(path.read_text())["tasks"] for path in (folder / "metrics.json", Path("again.json")))
    assert first == again


def test_16_mixed_has_a_real_scaler():
    assert checkpoint(train("--trainer.precision", "16-mixed", "--trainer.max_steps", 2))["MixedPrecision"]["scale"] > 1


def test_fast_dev_run_writes_nothing(capsys):
    mwgrad("train", *TINY, "--trainer.fast_dev_run", "true")
    assert "16 test examples" in capsys.readouterr().out
    assert not list(Path().iterdir())


def test_val_check_interval_and_limit_test_batches():
    folder = train("--trainer.val_check_interval", 2, "--trainer.limit_test_batches", 2)
    assert len(EventAccumulator(str(folder)).Reload().Scalars("val/loss")) == 6
    assert json.loads((folder / "metrics.json").read_text())["examples"] == 32


def test_deterministic_and_loader_workers_change_nothing():
    assert_same_state(
        checkpoint(train()), checkpoint(train("--trainer.deterministic", "true", "--data.num_workers", 1))
    )


def test_another_logger():
    folder = train("--trainer.logger", "CSVLogger", "--trainer.logger.save_dir", "csv")
    assert "weights/top_left" in next(Path("csv").rglob("metrics.csv")).read_text()
    assert not list(folder.glob("events*"))


def test_no_logger_no_checkpoints_and_no_bar(capsys):
    off = ("logger", "enable_checkpointing", "enable_progress_bar")
    folder = train(*(f"--trainer.{name}=false" for name in off))
    assert {path.name for path in folder.iterdir()} == {
        "config.yaml",
        "metrics.json",
        "training.json",
        "validation.json",
    }
    assert "Epoch" not in capsys.readouterr().out


def test_barebones():
    assert (train("--trainer.barebones", "true") / "metrics.json").exists()


def test_a_schedule_may_follow_the_validation_loss():
    plateau = {
        "class_path": "torch.optim.lr_scheduler.ReduceLROnPlateau",
        "init_args": {"patience": 0, "threshold": 0.9},
    }
    last = checkpoint(train("--model.lr_scheduler", json.dumps(plateau)))
    assert last["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.001)


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_early_stopping_and_other_callbacks():
    Path("stop.yaml").write_text(
        "trainer:\n  callbacks:\n  - class_path: LearningRateMonitor\n  - class_path: ModelCheckpoint\n"
        "  - {class_path: EarlyStopping, init_args: {monitor: val/loss, patience: 1, min_delta: 100}}\n"
    )
    flags = ["--config", "stop.yaml", "--trainer.max_epochs", 9]
    assert checkpoint(train(*flags))["global_step"] == 12
    assert checkpoint(train(*flags, "--ckpt_path", "last"))["global_step"] == 12


@pytest.mark.parametrize("profiler", ["simple", "advanced", "pytorch", "lightning.pytorch.profilers.SimpleProfiler"])
def test_a_profiler_prints_its_report(profiler):
    """In another process, because torch's profiler outlives its use."""
    done = forked_python(ROOT / "train.py", *TINY, "--trainer.max_steps", 6, "--trainer.profiler", profiler)
    assert done.stdout.count("FIT Profiler Report") == 1
    assert "Profiler Report" not in done.stderr
