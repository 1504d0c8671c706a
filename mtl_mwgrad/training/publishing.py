"""Handing figures to the Trainer's callbacks and loggers."""

import torch
from lightning.pytorch import Trainer


def publish(trainer: Trainer, figures: dict[str, float], step: int) -> None:
    """`LightningModule.log` is slow, copies each figure to the device and back, and skips the first step."""
    tensors = dict(zip(figures, torch.tensor(list(figures.values())).unbind(), strict=True))
    # Callbacks would prefer a stored epoch to the trainer's, long after it has passed.
    trainer.callback_metrics.update({key: value for key, value in tensors.items() if key != "epoch"})
    trainer.logged_metrics.update(tensors)
    for logger in trainer.loggers:
        logger.log_metrics(figures, step)
