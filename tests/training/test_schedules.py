"""A schedule's arguments count what its documentation says."""

from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from torch.optim import lr_scheduler as schedules

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from tests.helpers import checkpoint, loader, mwgrad, newest_run, quiet_trainer, saved, tiny_data, tiny_model, train


def warmed_up(optimizer):
    parts = [schedules.LinearLR(optimizer), schedules.CosineAnnealingLR(optimizer, 5)]
    return schedules.SequentialLR(optimizer, parts, [1])


def by_length(optimizer, total_steps):
    return schedules.LambdaLR(optimizer, lambda step: 1 - step / total_steps)


def advances(schedule, flags=None, **arguments):
    """In two epochs of four steps."""
    trainer = quiet_trainer(max_epochs=2, **flags or {})
    trainer.fit(tiny_model(lr_scheduler=schedule, **arguments), loader(*tiny_data()), loader(*tiny_data(8)))
    return trainer.lr_scheduler_configs[0].scheduler.last_epoch


@pytest.mark.parametrize(
    ("schedule", "count"),
    [
        (partial(schedules.StepLR, step_size=3), 2),
        (partial(schedules.MultiStepLR, milestones=[3]), 2),
        (partial(schedules.ExponentialLR, gamma=0.9), 2),
        (partial(schedules.CosineAnnealingLR, T_max=3), 2),
        (partial(schedules.CosineAnnealingWarmRestarts, T_0=3), 2),
        (partial(schedules.MultiplicativeLR, lr_lambda=lambda _: 0.9), 2),
        (schedules.PolynomialLR, 2),
        (schedules.LinearLR, 2),
        (schedules.ConstantLR, 2),
        (warmed_up, 2),
        (partial(schedules.OneCycleLR, max_lr=0.1), 8),
        (partial(schedules.CyclicLR, base_lr=0.01, max_lr=0.1), 8),
        (mw.WarmupLinearDecay, 8),
        (by_length, 8),
    ],
)
def test_each_schedule_advances_as_documented(schedule, count):
    assert advances(schedule) == count


@pytest.mark.parametrize(("interval", "count"), [(None, 2), ("step", 4)])
def test_a_plateaus_patience_counts_epochs(interval, count):
    assert advances(schedules.ReduceLROnPlateau, {"val_check_interval": 2}, lr_scheduler_interval=interval) == count


def test_a_schedule_that_may_count_either_is_refused_until_told():
    schedule = partial(schedules.LambdaLR, lr_lambda=lambda _: 1)
    with pytest.raises(ValueError, match="Set lr_scheduler_interval"):
        advances(schedule)
    assert advances(schedule, lr_scheduler_interval="step") == 8


@pytest.mark.filterwarnings("ignore:.*ckpt_path")
def test_in_python_a_run_of_format_4_goes_on_as_it_was():
    schedule = partial(schedules.StepLR, step_size=3)
    first = quiet_trainer()
    first.fit(tiny_model(lr_scheduler=schedule, lr_scheduler_interval="step"), loader(*tiny_data()))
    stored = torch.load(saved(first), weights_only=True) | {"format_version": 4}
    stored["recipe"]["model"]["lr_scheduler_interval"] = None
    torch.save(stored, "old.ckpt")
    model, second = tiny_model(lr_scheduler=schedule, normalize_gradients=None), quiet_trainer(max_epochs=2)
    second.fit(model, loader(*tiny_data()), ckpt_path="old.ckpt")
    assert second.lr_scheduler_configs[0].scheduler.last_epoch == 8
    assert not model.flow.normalize


def test_a_saved_config_repeats_its_run_in_either_format():
    run = train("--model.lr_scheduler", "ExponentialLR", "--model.lr_scheduler.gamma", 0.9, "--trainer.max_epochs", 1)
    config = yaml.safe_load((run / "config.yaml").read_text())
    assert config.pop("format_version") == FORMAT_VERSION
    Path("old.yaml").write_text(yaml.safe_dump(config))
    for path, count in ((run / "config.yaml", 1), ("old.yaml", 6)):
        mwgrad("train", "--config", path)
        assert checkpoint(newest_run())["lr_schedulers"][0]["last_epoch"] == count
