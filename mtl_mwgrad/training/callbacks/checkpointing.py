"""Keeps a run's `last.ckpt` and `best.ckpt`, and stops cleanly on a signal."""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.callbacks.signals import Stopped, StopRequest

#: The timer waits at least this many times as long as the last save took, so saving takes at most 2% of a run.
_WAIT_PER_SAVING_TIME = 50


class RunCheckpoints(KeepBest, Checkpoint):
    """Writes the checkpoints of a run of `mwgrad train` into `folder`, which only the first rank needs.

    `last.ckpt` is saved between optimiser steps: after each validation, on a signal, and on a timer. The state that
    `KeepBest` prefers goes to `best.ckpt` instead of into memory, so the fit leaves the model in its last state.
    """

    def __init__(self, every_seconds: float = 60, monitor: str = "val/loss", recipe: str = "none") -> None:
        super().__init__(monitor)
        self.folder: Path | None = None
        self.every_seconds = every_seconds
        self.recipe = recipe
        self._asked_monitor = monitor
        self._next_save_time = 0.0
        self._has_validated = False
        self._stop = StopRequest()
        self._agreement = _Agreement()

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss, "monitor": self.monitor}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_loss = state_dict["best_loss"]
        if self.best_loss < math.inf:  # a resumed run must go on comparing the same figure
            self.monitor = state_dict["monitor"]

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Take no best state from the checkpoint into memory, since a run's best state is its `best.ckpt`."""

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = {"recipe": self.recipe, "monitor": self.monitor, "max_epochs": trainer.max_epochs}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._stop = StopRequest()
            self._stop.protect_workers(trainer)

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop.listen(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop.listen(trainer)
        if self.folder is None or not (self.folder / "best.ckpt").exists():  # a new folder has no best.ckpt to beat
            self.best_loss = math.inf
            self.monitor = self._asked_monitor
        self.best_loss = trainer.strategy.broadcast(self.best_loss)
        self.monitor = trainer.strategy.broadcast(self.monitor)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        # Saving here, and not at a batch's end, lets validation, schedulers and other callbacks finish first.
        if batch_idx % trainer.accumulate_grad_batches:
            return
        starts_interval = batch_idx == 0 and trainer.current_epoch % (trainer.check_val_every_n_epoch or 1) == 0
        is_planned = starts_interval or self._has_validated  # this is the same on all ranks
        self._has_validated = False
        own_reasons = [self._stop.number, time.monotonic() >= self._next_save_time]
        signal_number, is_due = self._agreement.largest(trainer, own_reasons, now=is_planned)
        if is_planned or signal_number or is_due:
            self._save(trainer, "last.ckpt")
        if signal_number:
            # The other ranks exit with 0, because Lightning kills the first rank if one of them fails.
            stopped = Stopped(128 + signal_number if trainer.is_global_zero else 0)
            stopped.number = signal_number
            raise stopped

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # this makes Lightning validate the final state, which may be the best

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_validation_end(trainer, pl_module)
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._has_validated = True

    def keep(self, trainer: Trainer) -> None:
        self._save(trainer, "best.ckpt")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # SWA's average enters the model only at the very end. An earlier best.ckpt would discard it.
        averagers = lightning_internals.callbacks(trainer, StochasticWeightAveraging)
        if any(trainer.current_epoch > averager.swa_end for averager in averagers):
            self._save(trainer, "best.ckpt")
        self._save(trainer, "last.ckpt")

    def _save(self, trainer: Trainer, name: str) -> None:
        started = time.monotonic()
        checkpoint = lightning_internals.dump_checkpoint(trainer)  # first, because it names a loss that is not finite
        are_finite = [parameter.isfinite().all() for parameter in trainable(trainer.lightning_module)]
        if not torch.stack(are_finite).all():
            raise FloatingPointError(
                f"The parameters are not finite after step {trainer.global_step - 1}, so {name} was left as "
                "it is. Lower the learning rate, or set the trainer's gradient_clip_val."
            )
        # Lightning's own writer may copy a file into place across file systems, which is not atomic.
        if trainer.is_global_zero and self.folder is not None:
            checkpoint_format.write(checkpoint, self.folder / name)
            is_state_to_test = name == "best.ckpt" or not (self.folder / "best.ckpt").exists()
            if is_state_to_test:
                # If a finished run was resumed, its test figures describe the state that has just been replaced.
                with suppress(OSError):
                    (self.folder.parent / "metrics.json").unlink()
        finished = time.monotonic()
        self._next_save_time = finished + max(self.every_seconds, _WAIT_PER_SAVING_TIME * (finished - started))


class _Agreement:
    """Lets the ranks agree on when to save and when to stop.

    They communicate about once a second and not at every step, because communicating waits for the device.
    """

    def __init__(self) -> None:
        self._steps_between_meetings = 1
        self._steps_since_meeting = 0
        self._time_of_meeting = time.monotonic()

    def largest(self, trainer: Trainer, values: list[int], now: bool) -> list[int]:
        """Each value's maximum over the ranks, or zeros on a step on which they do not communicate.

        `now` makes them communicate on this step, and must be the same on all ranks.
        """
        if trainer.world_size == 1:
            return values
        self._steps_since_meeting += 1
        if self._steps_since_meeting < self._steps_between_meetings and not now:
            return [0] * len(values)
        step_milliseconds = math.ceil(1000 * (time.monotonic() - self._time_of_meeting) / self._steps_since_meeting)
        own = torch.tensor([*values, step_milliseconds], device=trainer.strategy.root_device)
        *agreed, slowest_milliseconds = trainer.strategy.reduce(own, reduce_op="max").tolist()
        # All ranks use the slowest rank's time per step, so that they communicate next on the same step.
        steps_per_second = 1000 // max(slowest_milliseconds, 1)
        self._steps_between_meetings = max(min(steps_per_second, 2 * self._steps_between_meetings), 1)
        self._steps_since_meeting = 0
        self._time_of_meeting = time.monotonic()
        return agreed
