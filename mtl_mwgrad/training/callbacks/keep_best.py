"""Keeps the state that validation preferred."""

import math
from copy import deepcopy
from typing import Any

from lightning.pytorch import Callback, Trainer

from mtl_mwgrad.training.lightning_internals import dump_checkpoint


class KeepBest(Callback):
    """Ends a fit in the checkpoint with the lowest value of the figure `monitor`, which it keeps in memory.

    That state goes into the Trainer's checkpoints, so that a resumed fit may still end in it.
    """

    monitor = "val/score"
    best_loss = math.inf
    _kept: Any = None
    _kept_step: int | None = None
    _model_id: int | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        goes_on = trainer.global_step and id(pl_module) == self._model_id and not trainer.ckpt_path
        if stage == "fit" and not goes_on:
            self.best_loss = math.inf
            self._kept = None
            self._model_id = id(pl_module)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._kept is None or id(pl_module) != self._model_id:
            return
        state, calibration, report = self._kept
        is_this_state = trainer.global_step == self._kept_step
        kept = {"state": None if is_this_state else state, "calibration": calibration, "report": report}
        checkpoint["kept_best"] = kept | {"loss": self.best_loss, "monitor": self.monitor}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint.get("kept_best")
        if kept is None or kept["monitor"] != self.monitor:
            return
        self.best_loss = kept["loss"]
        self._kept = kept["state"] or deepcopy(checkpoint["state_dict"]), kept["calibration"], kept["report"]
        self._kept_step = None if kept["state"] else checkpoint["global_step"]

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        loss = float(trainer.callback_metrics.get(self.monitor, math.nan))
        if trainer.state.fn == "fit" and not trainer.sanity_checking and loss < self.best_loss:
            self.best_loss = loss
            self.keep(trainer, pl_module)

    def keep(self, trainer: Trainer, model: Any) -> None:
        """Under weight averaging a checkpoint holds the average that was validated, and the model does not."""
        self._kept = deepcopy(dump_checkpoint(trainer)["state_dict"]), model.calibration, model.report
        self._kept_step = trainer.global_step

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._kept is not None:
            state, pl_module.calibration, pl_module.report = self._kept
            pl_module.load_state_dict(state)
            self._kept_step = trainer.global_step
