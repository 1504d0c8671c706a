"""Keeps the state that validation preferred."""

import math
from copy import deepcopy
from typing import Any, NamedTuple, Protocol, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from mtl_mwgrad.scoring.conformal import Calibration
from mtl_mwgrad.training.lightning_internals import dump_checkpoint


class _Validated(Protocol):
    """What a model keeps of its latest validation, beside its weights."""

    calibration: Calibration | None
    report: dict[str, Any]


class _State(NamedTuple):
    """A model's weights, with what a validation measured for them."""

    weights: dict[str, torch.Tensor]
    calibration: Calibration | None
    report: dict[str, Any]


class KeepBest(Callback):
    """Decides which state of a fit is the best: the one whose validation has the lowest figure `monitor`.

    It holds that state in memory, and the fit ends in it. The state also goes into the Trainer's checkpoints, so that
    a resumed fit can still end in it. A subclass may override `keep` to put the state somewhere else.
    """

    def __init__(self, monitor: str = "val/score") -> None:
        self.monitor = monitor
        self.best_loss = math.inf
        #: Whether the latest validation was the best of the fit so far.
        self.has_improved = False
        self._best: _State | None = None
        #: The step at which the model's own weights are those of the best state.
        self._best_step: int | None = None
        self._model: LightningModule | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        continues_last_fit = trainer.global_step > 0 and pl_module is self._model and not trainer.ckpt_path
        if stage == "fit" and not continues_last_fit:
            self.best_loss = math.inf
            self._best = None
            self._model = pl_module

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = float(trainer.callback_metrics.get(self.monitor, math.nan))
        self.has_improved = trainer.state.fn == "fit" and not trainer.sanity_checking and loss < self.best_loss
        if self.has_improved:
            self.best_loss = loss
            self.keep(trainer)

    def keep(self, trainer: Trainer) -> None:
        """Keep the state that has just been validated."""
        model = cast(_Validated, trainer.lightning_module)
        # Under weight averaging, a checkpoint holds the average that was validated, and the model does not.
        weights = deepcopy(dump_checkpoint(trainer)["state_dict"])
        self._best = _State(weights, model.calibration, model.report)
        self._best_step = trainer.global_step

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best is None:
            return
        model = cast(_Validated, pl_module)
        model.calibration = self._best.calibration
        model.report = self._best.report
        pl_module.load_state_dict(self._best.weights)
        self._best_step = trainer.global_step

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if self._best is None or pl_module is not self._model:
            return
        holds_best_weights = trainer.global_step == self._best_step
        checkpoint["kept_best"] = {
            "state": None if holds_best_weights else self._best.weights,
            "calibration": self._best.calibration,
            "report": self._best.report,
            "loss": self.best_loss,
            "monitor": self.monitor,
        }

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint.get("kept_best")
        if kept is None or kept["monitor"] != self.monitor:
            return
        weights = kept["state"]
        self._best_step = None
        if weights is None:
            weights = deepcopy(checkpoint["state_dict"])
            self._best_step = checkpoint["global_step"]
        self._best = _State(weights, kept["calibration"], kept["report"])
        self.best_loss = kept["loss"]


class WriteBest(ModelCheckpoint):
    """Writes `best.ckpt` whenever the `keeper` has found a better state. It compares no scores itself.

    Being a `ModelCheckpoint`, it is what Lightning asks for `ckpt_path="best"` and `"last"`.
    """

    def __init__(self, keeper: KeepBest) -> None:
        super().__init__(filename="best", save_last=True, save_on_train_epoch_end=False)
        self.keeper = keeper

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.keeper.has_improved:  # Lightning calls checkpoint callbacks after all others
            self.best_model_score = torch.tensor(self.keeper.best_loss)
            super().on_validation_end(trainer, pl_module)
