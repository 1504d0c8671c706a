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
_ARRAYS = f"{KEY}.array_"
Plain = dict[str, Any] | None


def packed(schema: Plain, split: Plain) -> dict[str, Tensor]:
    tensors = {f"{KEY}.{name}": value for name, value in (split or {}).items() if isinstance(value, Tensor)}
    rest = split and {name: value for name, value in split.items() if not isinstance(value, Tensor)}

    def set_aside(tensor: Tensor) -> dict[str, str]:
        tensors[key := f"{_ARRAYS}{len(tensors)}"] = tensor
        return {"tensor": key}

    text = json.dumps({"schema": schema, "split": rest}, default=set_aside)
    return {KEY: torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone(), **tensors}


def unpacked(state: Mapping[str, Any]) -> tuple[Plain, Plain]:
    """The schema and the split in a model's state dict."""
    if KEY not in state:
        return None, None
    text = state[KEY].cpu().numpy().tobytes()
    plain = json.loads(text, object_hook=lambda found: state[found["tensor"]] if found.keys() == {"tensor"} else found)
    keys = [key for key in state if key.startswith(f"{KEY}.") and not key.startswith(_ARRAYS)]
    return plain["schema"], plain["split"] and plain["split"] | {
        key.removeprefix(f"{KEY}."): state[key] for key in keys
    }


def without(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] != KEY}


def only(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] == KEY}
