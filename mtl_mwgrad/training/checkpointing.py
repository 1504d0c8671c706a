"""Keeps a run's `last.ckpt` and `best.ckpt`, and stops cleanly on Ctrl-C or SIGTERM."""

import io
import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from mtl_mwgrad.files import replacing


class RunCheckpoints(Checkpoint):
    """Saves `last.ckpt` between optimiser steps: each epoch, after validation, on a signal, and on a timer.

    `best.ckpt` has the lowest `val/loss`. Only the first rank needs a `folder`.
    """

    def __init__(self, every_seconds: float = 60) -> None:
        self.folder: Path | None = None
        self.every_seconds = every_seconds
        self.best_loss = math.inf
        self._due = 0.0
        self._signal = 0
        self._previous_handlers: dict[int, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_loss = state_dict["best_loss"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.strategy.broadcast(self.folder is not None and (self.folder / "best.ckpt").exists()):
            self.best_loss = math.inf  # a new folder gets a best checkpoint of its own
        if threading.current_thread() is threading.main_thread():
            # This replaces Lightning's SIGTERM handler, which starts a collective in the middle of a step.
            for number in signal.SIGINT, signal.SIGTERM:
                self._previous_handlers[number] = signal.signal(number, self._note_signal)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        # Here all that belongs to earlier batches is done: validation, schedulers and other callbacks.
        if batch_idx % trainer.accumulate_grad_batches:
            return
        wishes = [self._signal, int(batch_idx == 0 or time.monotonic() >= self._due)]
        if trainer.world_size > 1:
            wishes = trainer.strategy.reduce(torch.tensor(wishes, device=pl_module.device), reduce_op="max").tolist()
        received, due = wishes
        if received or due:
            self._save(trainer, "last.ckpt")
        if received:
            # Lightning kills the first rank if a process that it launched fails.
            raise SystemExit(128 + received if trainer.is_global_zero else 0)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        loss = float(trainer.callback_metrics.get("val/loss", math.nan))
        if loss < self.best_loss:
            self.best_loss = loss
            self._save(trainer, "best.ckpt")
        self._due = 0

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # has Lightning validate the final state, which may be the best

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, "last.ckpt")
        self._restore_handlers()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._restore_handlers()

    def _save(self, trainer: Trainer, name: str) -> None:
        started = time.monotonic()
        if not all(parameter.isfinite().all() for parameter in trainer.lightning_module.parameters()):
            raise FloatingPointError(
                f"The parameters are not finite after step {trainer.global_step - 1}, so {name} was left as "
                "it is. Lower the learning rate, or set the trainer's gradient_clip_val."
            )
        # Lightning's own writer may copy a file into place across file systems, which is not atomic.
        checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        if trainer.is_global_zero and self.folder is not None:
            buffer = io.BytesIO()
            torch.save(checkpoint, buffer)
            with replacing(self.folder / name) as partial:
                partial.write_bytes(buffer.getbuffer())
        finished = time.monotonic()
        self._due = finished + max(self.every_seconds, 50 * (finished - started))  # at most 2% of the time

    def _note_signal(self, number: int, frame: Any) -> None:
        if self._signal and number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the step
        self._signal = number

    def _restore_handlers(self) -> None:
        while self._previous_handlers:
            signal.signal(*self._previous_handlers.popitem())
