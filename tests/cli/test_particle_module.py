"""A `ParticleModule` from a config."""

import json
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mtl_mwgrad as mw
from tests.helpers import assert_same_state, checkpoint, mwgrad, newest_run
from tests.training.problems import POINTS

CONFIG = """
model:
  class_path: ParticleModule
  init_args:
    make_network: {class_path: tests.training.problems.Field, init_args: {width: 16}}
    losses: tests.training.problems.losses
    num_particles: 2
    parameter_groups: {"*.bias": {lr_factor: 2}}
data: {class_path: tests.training.problems.Points}
trainer: {max_epochs: 3, accelerator: cpu, log_every_n_steps: 1}
"""


def train(*flags):
    Path("field.yaml").write_text(CONFIG)
    mwgrad("train", "--config", "field.yaml", *flags)
    return newest_run()


def test_it_trains_logs_and_is_scored(capsys):
    folder = train("--model.losses.target", 2)
    metrics = json.loads((folder / "metrics.json").read_text())
    assert (metrics["examples"], list(metrics["tasks"])) == (11, ["fit", "slope"])
    tags = EventAccumulator(str(folder)).Reload().Tags()["scalars"]
    assert {"train/fit/loss", "weights/slope", "val/slope/loss", "val/loss", "pareto/stationarity"} <= set(tags)

    best = folder / "checkpoints" / "best.ckpt"
    mwgrad("evaluate", "--ckpt_path", best, "--trust", "--output", "again.json")
    assert json.loads(Path("again.json").read_text()) == metrics
    loaded = mw.load(best, trust=True)
    assert loaded.network(0).weight.shape == (16,)
    assert loaded.ensemble.loss_function.keywords == {"target": 2}
    for command, cure in [(["evaluate"], "--trust"), (["export", "--trust"], "model.network(i)")]:
        with pytest.raises(SystemExit):
            mwgrad(*command, "--ckpt_path", best)
        assert cure in capsys.readouterr().err


def test_a_resumed_run_equals_an_uninterrupted_one():
    schedule = ["--model.lr_scheduler.total_steps", 12]
    whole = checkpoint(train(*schedule))
    train(*schedule, "--trainer.max_steps", 5)
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_steps", -1)
    assert_same_state(checkpoint(newest_run()), whole)


def test_a_run_starts_from_another_runs_networks():
    first = train() / "checkpoints" / "last.ckpt"
    second = train("--init_from", first, "--trust", "--model.optimizer.lr", 1e-9) / "checkpoints" / "last.ckpt"
    assert mw.load(second, trust=True)(POINTS).allclose(mw.load(first, trust=True)(POINTS), atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.losses", "null"], "Set model.losses"),
        (["--model.losses.tarjet", 1], "tarjet"),
        (["--model.make_network.depth", 1], "It takes width"),
        (["--model.trunk", "MLP"], "trunk"),
    ],
)
def test_a_bad_setting_is_named(flags, message, capsys):
    with pytest.raises(SystemExit):
        train(*flags)
    assert message in capsys.readouterr().err
