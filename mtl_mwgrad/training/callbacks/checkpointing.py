"""Keeps a run's `last.ckpt` and `best.ckpt`, and stops cleanly on a signal."""

import logging
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.formats.format_4_validation import is_another_file
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.callbacks.signals import Stopped, StopRequest

log = logging.getLogger(__name__)


class RunCheckpoints(KeepBest, Checkpoint):
    """Saves `last.ckpt` between optimiser steps: after each validation, on a signal, and on a timer.

    It keeps the best state in `best.ckpt`, and leaves the model as it is. Only the first rank needs a `folder`.
    """

    def __init__(self, every_seconds: float = 60, monitor: str = "val/loss", recipe: str = "none") -> None:
        self.folder: Path | None = None
        self.every_seconds, self.recipe = every_seconds, recipe
        self.monitor = self._asked_monitor = monitor
        self.best_loss = math.inf
        self._due = 0.0
        self._validated = False
        self._stop, self._agreement = StopRequest(), _Agreement()

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss, "monitor": self.monitor}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_loss = state_dict["best_loss"]
        if self.best_loss < math.inf:  # a resumed run must go on comparing the same figure
            self.monitor = state_dict.get("monitor", "val/loss")

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """The best state is in `best.ckpt`, and Lightning loads its score next."""
        state = checkpoint["callbacks"].get(self.state_key, {})
        path = getattr(lightning_internals.datamodule(trainer), "path", None)
        if trainer.strategy.broadcast(is_another_file(state, path)):
            log.warning("The data's file has changed since the checkpoint, so the next validation replaces best.ckpt.")
            state["best_loss"] = math.inf

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = {"recipe": self.recipe, "monitor": self.monitor, "max_epochs": trainer.max_epochs}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._stop = StopRequest()
            self._stop.protect_workers(trainer)
            if (first := trainer.strategy.broadcast(self.recipe)) != self.recipe:
                raise ValueError(f"The ranks' trials picked different recipes. Add `--recipe {first}`.")

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop.listen(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop.listen(trainer)
        if not trainer.strategy.broadcast(self.folder is not None and (self.folder / "best.ckpt").exists()):
            self.best_loss, self.monitor = math.inf, self._asked_monitor  # a new folder has no best.ckpt to beat

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        # Saving here, and not at a batch's end, lets validation, schedulers and other callbacks finish first.
        if batch_idx % trainer.accumulate_grad_batches:
            return
        starts_epoch = batch_idx == 0 and trainer.current_epoch % (trainer.check_val_every_n_epoch or 1) == 0
        planned, self._validated = starts_epoch or self._validated, False  # the same on all ranks
        received, due = self._agreement.largest(trainer, [self._stop.number, time.monotonic() >= self._due], planned)
        if planned or received or due:
            self._save(trainer, "last.ckpt")
        if received:
            # The other ranks exit with 0, because Lightning kills the first rank if one of them fails.
            stopped = Stopped(128 + received if trainer.is_global_zero else 0)
            stopped.number = received
            raise stopped

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_validation_end(trainer, pl_module)
        self._validated |= trainer.state.fn == "fit" and not trainer.sanity_checking

    def keep(self, trainer: Trainer, model: LightningModule) -> None:
        self._save(trainer, "best.ckpt")

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # this makes Lightning validate the final state, which may be the best

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for averaging in lightning_internals.callbacks(trainer, StochasticWeightAveraging):
            # SWA's average enters the model only at the very end. An earlier best.ckpt would discard it.
            if trainer.current_epoch > averaging.swa_end:
                self._save(trainer, "best.ckpt")
        self._save(trainer, "last.ckpt")

    def _save(self, trainer: Trainer, name: str) -> None:
        started = time.monotonic()
        if not torch.stack([parameter.isfinite().all() for parameter in trainable(trainer.lightning_module)]).all():
            raise FloatingPointError(
                f"The parameters are not finite after step {trainer.global_step - 1}, so {name} was left as "
                "it is. Lower the learning rate, or set the trainer's gradient_clip_val."
            )
        # Lightning's own writer may copy a file into place across file systems, which is not atomic.
        checkpoint = lightning_internals.dump_checkpoint(trainer)
        if trainer.is_global_zero and self.folder is not None:
            checkpoint_format.write(checkpoint, self.folder / name)
            if name == "best.ckpt" or not (self.folder / "best.ckpt").exists():
                with suppress(OSError):  # a finished run goes on, and its test figures are of the state before
                    (self.folder.parent / "metrics.json").unlink()
        finished = time.monotonic()
        self._due = finished + max(self.every_seconds, 50 * (finished - started))  # at most 2% of the time


class _Agreement:
    """Lets the ranks agree on when to save and when to stop.

    They communicate about once a second and not at every step, because communicating waits for the device.
    """

    def __init__(self) -> None:
        self._steps, self._stride, self._since = 0, 1, time.monotonic()

    def largest(self, trainer: Trainer, values: list[int], now: bool) -> list[int]:
        """Each value's maximum over the ranks, or zeros on a step on which they do not communicate.

        `now` makes them communicate on this step, and must be the same on all ranks.
        """
        if trainer.world_size == 1:
            return values
        self._steps += 1
        if self._steps < self._stride and not now:
            return [0] * len(values)
        milliseconds = math.ceil(1000 * (time.monotonic() - self._since) / self._steps)
        local = torch.tensor([*values, milliseconds], device=trainer.strategy.root_device)
        *agreed, milliseconds = trainer.strategy.reduce(local, reduce_op="max").tolist()
        # All ranks use the slowest rank's time per step, so that they communicate next on the same step.
        self._stride = max(min(1000 // max(milliseconds, 1), 2 * self._stride), 1)
        self._steps, self._since = 0, time.monotonic()
        return agreed
