"""A model's schema and its record of the split, as entries of its state dict.

They travel with the weights, so that whatever loads those reads a table as the model did. Tools expect only tensors in
a state dict, so the plain data is held as the bytes of its JSON.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

KEY = "table_state"
Plain = dict[str, Any] | None


def packed(schema: Plain, split: Plain) -> dict[str, Tensor]:
    tensors = {f"{KEY}.{name}": value for name, value in (split or {}).items() if isinstance(value, Tensor)}
    rest = split and {name: value for name, value in split.items() if not isinstance(value, Tensor)}
    text = json.dumps({"schema": schema, "split": rest})
    return {KEY: torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone(), **tensors}


def unpacked(state: Mapping[str, Any]) -> tuple[Plain, Plain]:
    """The schema and the split in a model's state dict."""
    if KEY not in state:
        return None, None
    plain = json.loads(state[KEY].cpu().numpy().tobytes())
    tensors = {key.removeprefix(f"{KEY}."): value for key, value in state.items() if key.startswith(f"{KEY}.")}
    return plain["schema"], plain["split"] and plain["split"] | tensors


def without(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] != KEY}


def only(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] == KEY}
