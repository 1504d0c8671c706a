"""To be deleted with its last caller: `cli.runs.tensorboard` fills the HParams tab."""

from lightning.pytorch import Trainer


def log_settings(trainer: Trainer) -> None:
    pass
