"""Keeps the state that validation preferred."""

import math
from copy import deepcopy
from typing import Any

from lightning.pytorch import Callback, Trainer

from mtl_mwgrad.training.lightning_internals import dump_checkpoint


class KeepBest(Callback):
    """Ends a fit in the checkpoint with the lowest value of the figure `monitor`, which it keeps in memory."""

    monitor = "val/score"
    _kept: Any = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.best_loss, self._kept = math.inf, None

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        loss = float(trainer.callback_metrics.get(self.monitor, math.nan))
        if trainer.state.fn == "fit" and not trainer.sanity_checking and loss < self.best_loss:
            self.best_loss = loss
            self.keep(trainer, pl_module)

    def keep(self, trainer: Trainer, model: Any) -> None:
        """Under weight averaging a checkpoint holds the average that was validated, and the model does not."""
        self._kept = deepcopy(dump_checkpoint(trainer)["state_dict"]), model.calibration, model.report

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._kept is not None:
            state, pl_module.calibration, pl_module.report = self._kept
            pl_module.load_state_dict(state)
