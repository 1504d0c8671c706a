"""Callbacks that show a run: the progress bar, a grid of inputs in TensorBoard, and the time taken."""

import math
import sys
import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, Timer, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchvision.utils import make_grid

from mtl_mwgrad.step.batches import as_parts
from mtl_mwgrad.ticker import SECONDS_BETWEEN_LINES, duration


def make_progress_bar() -> ProgressBar:
    return _TerminalBar() if sys.stdout.isatty() else _PlainLines()


class _ShortNames(ProgressBar):
    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        names = {key: key.removeprefix("train/").replace("accuracy", "acc") for key in trainer.progress_bar_metrics}
        return {names[key]: value for key, value in trainer.progress_bar_metrics.items()}


class _TerminalBar(_ShortNames, TQDMProgressBar):
    def on_train_start(self, *args: Any) -> None:
        super().on_train_start(*args)
        super().on_train_epoch_start(self.trainer)  # a run resumed within an epoch skips this hook

    def init_test_tqdm(self) -> Any:
        bar = super().init_test_tqdm()
        bar.leave = False
        return bar


class _PlainLines(_ShortNames):
    """For a file or a pipe, where a bar's redraws would pile up."""

    _enabled = True
    _due = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_step, self._started = trainer.global_step, time.monotonic()
        self._last_step = trainer.estimated_stepping_batches  # infinite or negative if the run has no known end

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if time.monotonic() >= self._due:
            self._write(trainer, pl_module, f"Epoch {trainer.current_epoch}, {self._extent(trainer)}")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, pl_module, f"Finished at step {trainer.global_step}")

    def _extent(self, trainer: Trainer) -> str:
        """The step, with the run's length and the time left as far as they are known."""
        step, text, estimates = trainer.global_step, f"step {trainer.global_step}", []
        if 0 < self._last_step < math.inf:
            text += f" of {self._last_step} ({math.floor(100 * step / self._last_step)}%)"
            if (done := step - self._first_step) > 1:  # the first step also pays for warming up
                estimates.append((time.monotonic() - self._started) / done * (self._last_step - step))
        callbacks = getattr(trainer, "callbacks", [])
        limits = [callback.time_remaining() for callback in callbacks if isinstance(callback, Timer)]
        estimates += [seconds for seconds in limits if seconds is not None]
        return f"{text}, about {duration(min(estimates))} left" if estimates else text

    def _write(self, trainer: Trainer, pl_module: LightningModule, where: str) -> None:
        self._due = time.monotonic() + SECONDS_BETWEEN_LINES
        if self._enabled:
            losses = {
                key: value for key, value in trainer.callback_metrics.items() if key in ("train/loss", "val/loss")
            }
            figures = self.get_metrics(trainer, pl_module) | losses
            print(f"{where}: {', '.join(f'{key}={float(value):.4g}' for key, value in figures.items())}", flush=True)


class SampleImages(Callback):
    """Logs the first training inputs, if they are images."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if trainer.current_epoch or batch_idx or not isinstance(images := as_parts(batch)[0].inputs, Tensor):
            return
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger) and images.ndim == 4 and images.shape[1] in (1, 3):
                grid = make_grid(images[:32].float(), normalize=True, pad_value=0.5)
                logger.experiment.add_image("inputs/train", grid, global_step=0)


class Stopwatch(Callback):
    """Times the training batches with their loading, across resumptions. Validation is left out."""

    def __init__(self) -> None:
        self.seconds = self.epochs = self._since = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.monotonic()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        since, self._since = self._since, time.monotonic()
        self.seconds += self._since - since
        self.epochs += 1 / trainer.num_training_batches

    def figures(self) -> dict[str, float]:
        return {"train_seconds": self.seconds, "seconds_per_epoch": self.seconds / self.epochs} if self.epochs else {}

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds, self.epochs = state_dict["seconds"], state_dict["epochs"]
