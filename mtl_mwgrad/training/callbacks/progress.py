"""Callbacks that show a run: the progress bar, a grid of inputs in TensorBoard, and the time taken."""

import sys
import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchvision.utils import make_grid
from tqdm import tqdm

from mtl_mwgrad.progress import LogBar, can_redraw
from mtl_mwgrad.structures import tensors_in


class ProgressBar(TQDMProgressBar):
    """Lightning's bar with shorter names. In a file or a pipe it shows only the training, as a line now and then."""

    def __init__(self) -> None:
        self._redraws = can_redraw(sys.stdout)
        super().__init__(refresh_rate=1 if self._redraws else 10)

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        metrics = trainer.progress_bar_metrics
        return {key.removeprefix("train/").replace("accuracy", "acc"): value for key, value in metrics.items()}

    def on_train_start(self, *args: Any) -> None:
        super().on_train_start(*args)
        self.on_train_epoch_start(self.trainer)  # A run that resumes within an epoch skips this hook.

    def on_train_end(self, *args: Any) -> None:
        if self.is_enabled and not self._redraws:
            print(self.train_progress_bar, flush=True)  # A log ends with the final figures, as a terminal does.
        super().on_train_end(*args)

    def init_train_tqdm(self) -> tqdm:
        if self._redraws:
            return super().init_train_tqdm()
        return LogBar(file=sys.stdout, disable=self.is_disabled, leave=False, smoothing=0)

    def init_sanity_tqdm(self) -> tqdm:
        return self._passing_bar(self.sanity_check_description, position=0)

    def init_validation_tqdm(self) -> tqdm:
        return self._passing_bar(self.validation_description, position=int(self.trainer.state.fn == "fit"))

    def init_test_tqdm(self) -> tqdm:
        return self._passing_bar(self.test_description, position=0)

    def _passing_bar(self, description: str, position: int) -> tqdm:
        """A bar that vanishes at the end of its pass. `position` is the number of bars above it."""
        is_hidden = self.is_disabled or not self._redraws
        return tqdm(
            desc=description, position=position, file=sys.stdout, disable=is_hidden, leave=False, dynamic_ncols=True
        )


class SampleImages(Callback):
    """Logs the first training inputs, if they are images."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if trainer.current_epoch > 0 or batch_idx > 0:
            return
        images = next(iter(tensors_in(batch)), None)
        if not (isinstance(images, Tensor) and images.ndim == 4 and images.shape[1] in (1, 3)):
            return
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                grid = make_grid(images[:32].float(), normalize=True, pad_value=0.5)
                logger.experiment.add_image("inputs/train", grid, global_step=0)


class Stopwatch(Callback):
    """Times the training batches with their loading, across resumptions. Validation is left out."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.epochs = 0.0
        self._since = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.monotonic()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        now = time.monotonic()
        self.seconds += now - self._since
        self.epochs += 1 / trainer.num_training_batches
        self._since = now

    def figures(self) -> dict[str, float]:
        if not self.epochs:
            return {}
        return {"train_seconds": self.seconds, "seconds_per_epoch": self.seconds / self.epochs}

    def state_dict(self) -> dict[str, float]:
        return {"seconds": self.seconds, "epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, float]) -> None:
        self.seconds = state_dict["seconds"]
        self.epochs = state_dict["epochs"]
