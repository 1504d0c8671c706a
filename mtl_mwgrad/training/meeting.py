"""Introducing a model's input encoder to the data that a Trainer is about to give it."""

from collections.abc import Sequence

from lightning.pytorch import Trainer

from mtl_mwgrad.data.encoder import connect
from mtl_mwgrad.data.origins import data_to_meet
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.run import Run


def meet_data(ensemble: Ensemble, trainer: Trainer, run: Run, loaders: Sequence[object]) -> None:
    """The encoder meets the Trainer's DataModule and the data behind the `loaders`, each once in a run."""
    for data in data_to_meet(lightning_internals.datamodule(trainer), loaders):
        if not any(data is met for met in run.met):
            connect(ensemble, data)
            run.met.append(data)
