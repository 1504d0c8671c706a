"""A fit's settings and its steps' figures, for the progress bar, the callbacks and the loggers."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer

from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.diagnostics import BatchFigures, pareto_figures
from mtl_mwgrad.scoring.figures import FEW_TASKS, MANY_TASKS, is_defined, means
from mtl_mwgrad.step.step import Outcome, Position
from mtl_mwgrad.training import lightning_internals

_TAGS = {"weight": "weights/{}", "diversity": "diversity/{}", "expert_": "experts/{}/{}"}


class TrainingLog:
    def __init__(self, ensemble: Ensemble, flow: Flow) -> None:
        self._figures = BatchFigures(ensemble, flow)
        self._pareto: dict[str, float] = {}
        self._pareto_due = 0

    def add(self, trainer: Trainer, outcome: Outcome, position: Position) -> None:
        trainer.callback_metrics["train/loss"] = outcome.heads.loss
        if outcome.update is not None and position.is_reported and position.step >= self._pareto_due:
            # Solving for the stationarity takes longer the more tasks there are, so it is done the less often.
            self._pareto, count = pareto_figures(outcome.update), len(outcome.heads.losses)
            self._pareto_due = position.step + (0 if count <= FEW_TASKS else 5 * min(count, MANY_TASKS))
        if not (position.ends_step and logs_within(trainer, 1)):
            return
        # Writing the figures of many tasks takes longer than the steps between, so it is done less often.
        logs = (position.step + 1) // lightning_internals.log_every_n_steps(trainer)
        in_full = position.step == 0 or logs % math.ceil(len(outcome.heads.losses) / MANY_TASKS) == 0
        tasks, headlines = self._figures(outcome.heads, in_full), self._figures.headlines
        shown = {name: {key: tasks[name].get(key)} for name, key in headlines.items() if key is not None}
        figures = {"learning_rate": float(trainer.optimizers[0].param_groups[0]["lr"]), **self._pareto}
        figures["train/loss"] = sum(of_task["loss"] for of_task in tasks.values() if is_defined(of_task["loss"])) / len(
            tasks
        )
        figures["epoch"] = trainer.current_epoch
        if len(tasks) > FEW_TASKS:
            figures |= (bar := {f"train/{key}": value for key, value in means(shown).items()})
        else:
            bar = _tagged(shown)
        if in_full:
            figures |= _tagged(tasks)
        trainer.progress_bar_metrics.update(bar)
        publish(trainer, figures, position.step)


def logs_within(trainer: Trainer, steps: int) -> bool:
    """Whether one of the next `steps` steps, counting this one, is logged."""
    step, every = trainer.global_step, lightning_internals.log_every_n_steps(trainer)
    return every > 0 and (step == 0 or (-step - 1) % every < steps)


def publish(trainer: Trainer, figures: dict[str, float], step: int) -> None:
    """`LightningModule.log` is slow, copies each figure to the device and back, and skips the first step."""
    tensors = dict(zip(figures, torch.tensor(list(figures.values())).unbind(), strict=True))
    # Callbacks would prefer a stored epoch to the trainer's, long after it has passed.
    trainer.callback_metrics.update({key: value for key, value in tensors.items() if key != "epoch"})
    trainer.logged_metrics.update(tensors)
    for logger in trainer.loggers:
        logger.log_metrics(figures, step)


def _tagged(tasks: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    return {
        _TAGS.get(key.rstrip("0123456789"), "train/{}/{}").format(name, key): value
        for name, of_task in tasks.items()
        for key, value in of_task.items()
        if is_defined(value)
    }
