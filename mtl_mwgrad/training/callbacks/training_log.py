"""The figures of the training steps, for the progress bar, the other callbacks and the loggers."""

import math
from collections.abc import Mapping

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from mtl_mwgrad.scoring.diagnostics import pareto_figures
from mtl_mwgrad.scoring.figures import FEW_TASKS, MANY_TASKS, is_defined, means
from mtl_mwgrad.step.comparison import Comparison
from mtl_mwgrad.step.model import Losses
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.model_callback import ModelCallback
from mtl_mwgrad.training.fit import logs_within
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.publishing import publish
from mtl_mwgrad.training.run import Run


class TrainingLog(ModelCallback):
    def __init__(self, model: MethodModule, run: Run) -> None:
        super().__init__(model, run)
        #: Those of the latest update of the weights.
        self._pareto_figures: dict[str, float] = {}
        self._next_pareto_step = 0

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        outcome = self.run.outcome
        if outcome is None:
            return
        position = outcome.position
        if outcome.comparison is not None and position.is_reported:
            self._measure_pareto_figures(outcome.comparison, position.step)
        if position.ends_step and logs_within(trainer, 1):
            self._log(trainer, outcome.losses, position.step)

    def _measure_pareto_figures(self, comparison: Comparison, step: int) -> None:
        """Solving for the stationarity takes longer the more tasks there are, so it is then done less often."""
        if step < self._next_pareto_step:
            return
        self._pareto_figures = pareto_figures(comparison)
        num_tasks = self.model.flow.num_objectives
        if num_tasks > FEW_TASKS:
            self._next_pareto_step = step + 5 * min(num_tasks, MANY_TASKS)

    def _log(self, trainer: Trainer, losses: Losses, step: int) -> None:
        fit = self.run.fit
        assert fit is not None
        self.run.require_finite_losses()
        # Writing the figures of many tasks takes longer than the steps in between, so not every log has them.
        logs_so_far = (step + 1) // lightning_internals.log_every_n_steps(trainer)
        in_full = step == 0 or logs_so_far % math.ceil(len(losses.names) / MANY_TASKS) == 0
        by_task = fit.figures(losses, in_full)

        values = [figures["loss"] for figures in by_task.values()]
        logged = {
            "learning_rate": float(trainer.optimizers[0].param_groups[0]["lr"]),
            **self._pareto_figures,
            "train/loss": sum(filter(is_defined, values)) / len(values),
            "epoch": trainer.current_epoch,
        }
        headlines = {name: {key: by_task[name].get(key)} for name, key in fit.headlines().items()}
        if len(by_task) > FEW_TASKS:
            in_bar = {f"train/{key}": value for key, value in means(headlines).items()}
            logged = in_bar | logged
        else:
            in_bar = _tagged(headlines)
        if in_full:
            logged |= _tagged(by_task)
        trainer.progress_bar_metrics.update(in_bar)
        publish(trainer, logged, step)


def _tagged(by_task: Mapping[str, Mapping[str, float | None]]) -> dict[str, float]:
    return {
        _tag(name, key): value
        for name, figures in by_task.items()
        for key, value in figures.items()
        if value is not None and is_defined(value)
    }


def _tag(task: str, key: str) -> str:
    """TensorBoard groups its charts by the part before the first slash."""
    if key == "weight":
        return f"weights/{task}"
    if key == "diversity":
        return f"diversity/{task}"
    if key.startswith("expert_"):
        return f"experts/{task}/{key}"
    return f"train/{task}/{key}"
