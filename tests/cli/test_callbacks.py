"""Each callback that Lightning ships works from the command line, or is refused by name."""

import json
from pathlib import Path

import pytest
from lightning.pytorch import callbacks

import mtl_mwgrad as mw
from tests.helpers import PLANTS, checkpoint, mwgrad, newest_run

WORKING = {
    "BackboneFinetuning": {"unfreeze_backbone_at_epoch": 1},
    "BatchSizeFinder": {"max_trials": 2, "steps_per_trial": 1},
    "DeviceStatsMonitor": {"cpu_stats": False},
    "EMAWeightAveraging": {"decay": 0.5},
    "EarlyStopping": {"monitor": "val/flowers/auroc", "mode": "max"},
    "GradientAccumulationScheduler": {"scheduling": {1: 2}},
    "LambdaCallback": {},
    "LearningRateFinder": {"num_training_steps": 15},
    "LearningRateMonitor": {"log_momentum": True},
    "ModelCheckpoint": {"monitor": "val/loss", "dirpath": "own"},
    "ModelSummary": {},
    "OnExceptionCheckpoint": {"dirpath": "own"},
    "RichModelSummary": {},
    "RichProgressBar": {},
    "SpikeDetection": {},
    "StochasticWeightAveraging": {"swa_lrs": 0.01, "swa_epoch_start": 1},
    "TQDMProgressBar": {},
    "ThroughputMonitor": {"batch_size_fn": "tests.cli.test_callbacks.batch_size"},
    "Timer": {"duration": "00:01:00:00"},
    "WeightAveraging": {},
}
REFUSED = {"ModelPruning": {"pruning_fn": "l1_unstructured"}}
BASES = {"BaseFinetuning", "BasePredictionWriter", "Callback", "Checkpoint", "ProgressBar"}


def batch_size(batch):
    return len(batch[0])


def train(name, arguments):
    targets = {"height": "regression", "habit": "classification", "flowers": "binary"}
    config = {
        "recipe": "none",
        "data": {
            "class_path": "TableDataModule",
            "init_args": {"path": str(PLANTS), "targets": targets, "batch_size": 16},
        },
        "model": {
            "backbone": {"class_path": "MLP", "init_args": {"feature_dim": 4, "batch_norm": True}},
            "trunk": "MLP",
            "num_particles": 2,
        },
        "trainer": {
            "max_epochs": 3,
            "precision": 32,
            "callbacks": [{"class_path": f"lightning.pytorch.callbacks.{name}", "init_args": arguments}],
        },
    }
    Path("run.yaml").write_text(json.dumps(config))
    mwgrad("train", "--config", "run.yaml")


def test_none_is_left_out():
    assert {*WORKING, *REFUSED, *BASES} == set(callbacks.__all__)


# Lightning takes a parameter for one that the optimiser has already if their values are equal.
@pytest.mark.filterwarnings("ignore:The provided params to be frozen", "ignore:When using the `ThroughputMonitor`")
@pytest.mark.parametrize("name", WORKING)
def test_it_leaves_a_checkpoint_that_gives_the_runs_figures(name):
    train(name, WORKING[name])
    mwgrad("evaluate", "--ckpt_path", newest_run() / "checkpoints" / "best.ckpt", "--output", "again.json")
    first, again = (
        json.loads(path.read_text())["tasks"] for path in (newest_run() / "metrics.json", Path("again.json"))
    )
    for task, figures in first.items():
        assert again[task] == pytest.approx(figures, abs=1e-5)
    assert checkpoint(newest_run())["global_step"] >= 3
    lower, upper = mw.load(newest_run() / "checkpoints" / "best.ckpt").intervals(PLANTS, 0.5)["height"]
    assert 50 < (lower + upper).mean() / 2 < 150


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_before_a_run_is_opened(name, capsys):
    with pytest.raises(SystemExit):
        train(name, REFUSED[name])
    assert f"{name} cannot work" in capsys.readouterr().err
    assert not Path("runs").exists()
