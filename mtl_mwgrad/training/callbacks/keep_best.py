"""Ends a fit in the state that validation preferred, with no file involved."""

import math
from copy import deepcopy
from typing import Any

from lightning.pytorch import Callback, Trainer


class KeepBest(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._score = math.inf
        self._best: Any = None

    def on_validation_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, *_: Any) -> None:
        if batch_idx == 0:  # only now are averaged weights in the model
            self._state = deepcopy(pl_module.state_dict())

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        score = float(trainer.callback_metrics.get("val/score", math.nan))
        if trainer.state.fn == "fit" and not trainer.sanity_checking and score < self._score:
            self._score, self._best = score, (self._state, pl_module.calibration, pl_module.report)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._best is not None:
            state, pl_module.calibration, pl_module.report = self._best
            pl_module.load_state_dict(state)
