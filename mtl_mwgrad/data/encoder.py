"""The input encoder, which is the one link between a model and its data."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from torch import Tensor, nn

import mtl_mwgrad
from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.checkpoints.encoder_state import FittedState
from mtl_mwgrad.models.ensemble import Ensemble


class InputEncoder(nn.Module):
    """Turns raw inputs into the networks' inputs. Every method has a default, so define those that you need.

    A model that has no encoder takes a copy of its DataModule's `input_encoder`. A checkpoint keeps the encoder's
    buffers, and its constructor's arguments, which must be attributes of the same names.
    """

    #: What `model.schema` gives. An encoder of tables has its columns here.
    schema: Any = None
    #: What `model.split_record` gives. An encoder of tables has the rows that the model has seen here.
    split_record: Any = None

    @property
    def trunk_arguments(self) -> dict[str, int]:
        """The sizes that the command line fills in for the first network, such as `in_features`."""
        return {}

    @property
    def is_blank(self) -> bool:
        """Whether the encoder knows no inputs yet, so that one which a DataModule offers may replace it."""
        return False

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

    def fitted_state(self) -> FittedState | None:
        """For the package's own encoders: what they have fitted that is no buffer. The model's state dict holds it."""
        return None

    def load_fitted_state(self, fitted: FittedState | None, ensemble: Ensemble) -> None:
        """Called with what `fitted_state` gave for the weights that the `ensemble` is loading."""


class AdaptingData:
    """Data that is encoded as the model which it meets asks, as a table is. Other data only offers an encoder."""

    def encoder_for(self, ensemble: Ensemble) -> InputEncoder:
        """Adapt to the model, and give the encoder that it must have for this data."""
        raise NotImplementedError


class AdaptingDataModule(AdaptingData):
    """A DataModule that adapts to its model, with what the commands ask of it before they have built the model."""

    def continue_from(self, checkpoint: Mapping[str, Any]) -> None:
        """Read and split the data as the run that saved the `checkpoint` did."""
        raise NotImplementedError

    def score_all_rows(self, original: object = None) -> None:
        """Split nothing, since all rows are to be scored.

        Args:
            original: The DataModule that the model was trained on, if this is another.
        """
        raise NotImplementedError


class RowOrigin(AdaptingData):
    """Stands in for the DataModule of a data set that reaches a model in a bare loader."""

    def subset(self, places: np.ndarray) -> "RowOrigin":
        """The origin for a loader that reads only the rows at these `places` of the data set."""
        raise NotImplementedError

    def require_untrained(self, ensemble: Ensemble) -> None:
        """Refuse to test the model on these rows if it has trained on any of them."""
        raise NotImplementedError


def use_encoder(ensemble: Ensemble, encoder: InputEncoder | None) -> None:
    """Give the model this encoder, on its own device and in its own precision."""
    like = next(ensemble.heads.parameters(), None)
    if encoder is not None and like is not None:
        encoder.to(like.device, like.dtype)
    ensemble.encoder = encoder


def encoder_of(ensemble: Ensemble) -> InputEncoder | None:
    """To the ensemble, its encoder is just a module."""
    return ensemble.encoder if isinstance(ensemble.encoder, InputEncoder) else None


def take_offered_encoder(ensemble: Ensemble, data: object) -> None:
    """A model without an encoder takes a copy of the `input_encoder` that any DataModule may have."""
    present = encoder_of(ensemble)
    needs_one = ensemble.encoder is None or (present is not None and present.is_blank)
    if needs_one and not isinstance(data, AdaptingData):
        offered = getattr(data, "input_encoder", None)
        if offered is not None:
            use_encoder(ensemble, deepcopy(offered))


def connect(ensemble: Ensemble, data: object) -> None:
    """Let a model meet `data`, which is a DataModule or a `RowOrigin`."""
    if isinstance(data, AdaptingData):
        use_encoder(ensemble, data.encoder_for(ensemble))
    else:
        take_offered_encoder(ensemble, data)
    encoder = encoder_of(ensemble)
    if encoder is not None:
        encoder.meet(data, ensemble)


def encoder_entries(ensemble: Ensemble) -> dict[str, Tensor]:
    """What the model's encoder has fitted, for the model's state dict."""
    encoder = encoder_of(ensemble)
    return encoder_state.packed(None if encoder is None else encoder.fitted_state())


def load_encoder_entries(ensemble: Ensemble, state: Mapping[str, Any]) -> None:
    """Give the model's encoder what a state dict has of it. If that is for another kind of encoder, one is made."""
    if encoder_state.KEY not in state:
        return
    fitted = encoder_state.unpacked(state)
    encoder = encoder_of(ensemble)
    if fitted is not None:
        kind = _public_encoder(fitted.encoder)
        encoder = encoder if isinstance(encoder, kind) else kind()
    if encoder is None:
        return
    encoder.load_fitted_state(fitted, ensemble)
    if ensemble.encoder is None or not encoder.is_blank:
        use_encoder(ensemble, encoder)


def _public_encoder(name: str) -> type[InputEncoder]:
    """A state dict needs no trust, so it can name nothing else."""
    kind = getattr(mtl_mwgrad, name) if name in mtl_mwgrad.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, InputEncoder)):
        raise ValueError(f"The checkpoint's encoder {name!r} is unknown to this release. Upgrade mtl-mwgrad.")
    return kind
