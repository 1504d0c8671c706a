"""What an input encoder has fitted, as entries of its model's state dict.

It travels with the weights, so that whatever loads those reads its inputs as the model did. Tools expect only tensors
in a state dict. So the entry `encoder_state` has the bytes of a JSON text, in which each tensor is replaced by the key
of a further entry.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

KEY = "encoder_state"


class FittedState(NamedTuple):
    """`encoder` is the public name of the class that reads the `values`, which are plain data and tensors."""

    encoder: str
    values: dict[str, Any]


def packed(fitted: FittedState | None) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}

    def set_aside(tensor: Tensor) -> dict[str, str]:
        key = f"{KEY}.{len(tensors)}"
        tensors[key] = tensor
        return {"tensor": key}

    text = json.dumps(None if fitted is None else fitted._asdict(), default=set_aside)
    return {KEY: torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone(), **tensors}


def unpacked(state: Mapping[str, Any]) -> FittedState | None:
    """From a state dict that has these entries."""

    def put_back(found: dict[str, Any]) -> Any:
        return state[found["tensor"]] if found.keys() == {"tensor"} else found

    plain = json.loads(state[KEY].cpu().numpy().tobytes(), object_hook=put_back)
    return None if plain is None else FittedState(plain["encoder"], plain["values"])


def only(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] == KEY}


def without(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] != KEY}
