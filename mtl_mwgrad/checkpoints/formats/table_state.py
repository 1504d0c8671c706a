"""How the state dicts of formats 3 to 5 held a table's schema and the record of its split.

The converters of formats 1 and 2 write this form too. The entry `table_state` has the bytes of a JSON text. The
split's own tensors are entries such as `table_state.train`, and tensors further down are `table_state.array_0` and on.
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
    tensors: dict[str, Tensor] = {}
    rest = None
    if split is not None:
        tensors = {f"{KEY}.{name}": value for name, value in split.items() if isinstance(value, Tensor)}
        rest = {name: value for name, value in split.items() if not isinstance(value, Tensor)}

    def set_aside(tensor: Tensor) -> dict[str, str]:
        key = f"{_ARRAYS}{len(tensors)}"
        tensors[key] = tensor
        return {"tensor": key}

    text = json.dumps({"schema": schema, "split": rest}, default=set_aside)
    return {KEY: torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone(), **tensors}


def unpacked(state: Mapping[str, Any]) -> tuple[Plain, Plain]:
    """The schema and the split in a state dict that has the entry `table_state`."""

    def put_back(found: dict[str, Any]) -> Any:
        return state[found["tensor"]] if found.keys() == {"tensor"} else found

    plain = json.loads(state[KEY].cpu().numpy().tobytes(), object_hook=put_back)
    split = plain["split"]
    if split is not None:
        for key, tensor in state.items():
            if key.startswith(f"{KEY}.") and not key.startswith(_ARRAYS):
                split[key.removeprefix(f"{KEY}.")] = tensor
    return plain["schema"], split


def without(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.partition(".")[0] != KEY}
