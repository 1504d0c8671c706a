"""Ends a fit in the state that validation preferred, without writing a file."""

import math
from copy import deepcopy
from typing import Any

from lightning.pytorch import Callback, Trainer


class KeepBest(Callback):
    """Keeps a copy of the state with the lowest `val/score`, with its calibration and its report."""

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._best_score = math.inf
        self._best: Any = None

    def on_validation_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, *_: Any) -> None:
        # Weight averaging puts its average into the model for validation only, so the copy is taken during the pass.
        if batch_idx == 0:
            self._validated_state = deepcopy(pl_module.state_dict())

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        score = float(trainer.callback_metrics.get("val/score", math.nan))
        if trainer.state.fn == "fit" and not trainer.sanity_checking and score < self._best_score:
            self._best_score, self._best = score, (self._validated_state, pl_module.calibration, pl_module.report)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._best is not None:
            state, pl_module.calibration, pl_module.report = self._best
            pl_module.load_state_dict(state)
