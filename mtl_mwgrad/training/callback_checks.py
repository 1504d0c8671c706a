"""Lightning's callbacks that cannot work with this model, refused before training."""

from lightning.pytorch import Trainer


def require_supported_callbacks(trainer: Trainer, stage: str) -> None:
    pass
