"""Callbacks for the eye: the progress bar, and a grid of inputs in TensorBoard."""

import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchvision.utils import make_grid


class ProgressBar(TQDMProgressBar):
    """Shows each task's first metric under a short name, and keeps log files short."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=1 if sys.stdout.isatty() else 50)

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        names = {key: key.removeprefix("train/").replace("/accuracy", "/acc") for key in trainer.progress_bar_metrics}
        return {names[key]: value for key, value in trainer.progress_bar_metrics.items()}

    def on_train_start(self, *args: Any) -> None:
        super().on_train_start(*args)
        super().on_train_epoch_start(self.trainer)  # a run resumed within an epoch skips this hook

    def init_test_tqdm(self) -> Any:
        bar = super().init_test_tqdm()
        bar.leave = False
        return bar


class SampleImages(Callback):
    """Logs the first training inputs, if they are images."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        images = batch[0]
        if trainer.current_epoch or batch_idx or not isinstance(images, Tensor):
            return
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger) and images.ndim == 4 and images.shape[1] in (1, 3):
                grid = make_grid(images[:32].float(), normalize=True, pad_value=0.5)
                logger.experiment.add_image("inputs/train", grid, global_step=0)
