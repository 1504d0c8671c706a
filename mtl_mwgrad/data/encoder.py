"""The input encoder, which is the one link between a model and its data."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import table_state
from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.models.ensemble import Ensemble


class InputEncoder(nn.Module):
    """Turns raw inputs into the networks' inputs. Every method has a default, so define those that you need.

    A model that has none takes a copy of its DataModule's `input_encoder`. A checkpoint keeps the encoder's buffers,
    and its constructor's arguments, which must be attributes of the same names.
    """

    #: How the encoder reads a table's columns, if it reads tables.
    schema: Any = None
    #: The rows that the model has seen, if the encoder keeps a record of them.
    split_record: Any = None

    @property
    def trunk_arguments(self) -> dict[str, int]:
        """The sizes that the command line fills in for the first network, such as `in_features`."""
        return {}

    def encode(self, raw: Any) -> Any:
        """From what `predict` is given to what a loader would give."""
        return raw

    def batches(self, encoded: Any) -> Iterable[Any]:
        """What `encode` gave, in the parts that are predicted one after another."""
        return [encoded]

    def forward(self, inputs: Any) -> Any:
        """From what a loader gives to what the networks take. It runs on the device, and is exported."""
        return inputs

    def meet(self, data: Any, ensemble: Ensemble) -> None:
        """Called before the model fits, validates, tests or predicts on the DataModule `data`."""

    def begin_fit(self, data: Any, ensemble: Ensemble, is_resumed: bool) -> None:
        """Called before the first training step on `data`. This is the place to measure the training rows."""

    def example(self, count: int) -> Any:
        """A batch of `count` inputs to export the model with, or None."""

    def input_description(self) -> dict[str, Any]:
        """What an exported model's notes say of its inputs."""
        return {}

    def table_state(self) -> dict[str, Tensor]:
        """A table's entries for the model's state dict, from which its encoder can be made again."""
        return {}


class AdaptingData:
    """Data that is encoded as the model that it meets asks, as a table is."""

    def encoder_for(self, ensemble: Ensemble) -> Any:
        raise NotImplementedError


class AdaptingDataModule(AdaptingData):
    """The same for a DataModule, with what the commands ask of it."""

    def continue_from(self, checkpoint: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def score_all_rows(self, original: Any = None) -> None:
        raise NotImplementedError


class RowOrigin(AdaptingData):
    """Stands in for the DataModule of a data set that reaches a model in a bare loader."""

    def subset(self, places: np.ndarray) -> "RowOrigin":
        raise NotImplementedError

    def require_untrained(self, ensemble: Ensemble) -> None:
        raise NotImplementedError


def encoder_entries(ensemble: Ensemble) -> dict[str, Tensor]:
    own = (encoder.table_state() for encoder in encoders(ensemble))
    return dict(next(filter(None, own), ensemble.loaded_table_state or table_state.packed(None, None)))


def load_encoder_entries(ensemble: Ensemble, state: Mapping[str, Any]) -> None:
    if table_state.KEY not in state:
        return
    ensemble.loaded_table_state = table_state.only(state)
    if any(table_state.unpacked(state)) or getattr(ensemble.encoder, "split_record", None):
        resolve("mtl_mwgrad.TableEncoder").restore(ensemble)


def encoders(ensemble: Ensemble) -> list[InputEncoder]:
    """The model's encoder, and any that it holds."""
    parts = () if ensemble.encoder is None else ensemble.encoder.modules()
    return [part for part in parts if isinstance(part, InputEncoder)]


def use_encoder(ensemble: Ensemble, encoder: nn.Module | None) -> None:
    like = next(ensemble.heads.parameters(), None)
    ensemble.encoder = encoder if encoder is None or like is None else encoder.to(like.device, like.dtype)


def take_offered_encoder(ensemble: Ensemble, data: Any) -> None:
    if ensemble.encoder is None and not hasattr(data, "encoder_for"):
        use_encoder(ensemble, deepcopy(getattr(data, "input_encoder", None)))


def connect(ensemble: Ensemble, data: Any) -> None:
    """Let a model meet `data`. Data that adapts to the model, as a table does, has `encoder_for`."""
    take_offered_encoder(ensemble, data)
    if hasattr(data, "encoder_for"):
        use_encoder(ensemble, data.encoder_for(ensemble))
    for encoder in encoders(ensemble):
        encoder.meet(data, ensemble)
