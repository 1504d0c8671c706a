"""What a checkpoint keeps of a DataModule's arguments: its settings, and never its rows."""

import inspect
import math
import os
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice, repeat
from typing import Any

import numpy as np

from mtl_mwgrad.checkpoints.specs import arguments_of, object_spec
from mtl_mwgrad.tasks.task import Task

#: An argument that holds more numbers and words than this is taken for data.
MOST_VALUES = 32
_CHARACTERS_PER_VALUE = 64
LEFT_OUT = {"unsaved": "data"}


def data_spec(datamodule: Any) -> Any:
    """A DataModule may name `settings_of_any_size`, such as its lists of columns."""
    if datamodule is None:
        return None
    if (arguments := arguments_of(datamodule)) is None:
        return {"unsaved": type(datamodule).__qualname__}
    kept, parameters = getattr(datamodule, "settings_of_any_size", ()), inspect.signature(type(datamodule)).parameters
    large = [name for name, value in arguments.items() if name not in kept and not is_small(value)]
    spec = object_spec(datamodule, {name: value for name, value in arguments.items() if name not in large})
    if "init_args" in spec:
        needed = (name for name in large if name not in parameters or arguments[name] is not parameters[name].default)
        spec["init_args"] |= {name: dict(LEFT_OUT) for name in needed}
    return spec


def data_arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The DataModule's arguments in a config, or in a checkpoint's recipe."""
    return (settings.get("data") or {}).get("init_args") or {}


def is_left_out(spec: Any) -> bool:
    """Whether a stored argument, or a part of it, was too large or could not be described."""
    if isinstance(spec, dict):
        return (spec.keys() == {"unsaved"} and isinstance(spec["unsaved"], str)) or is_left_out([*spec.values()])
    return isinstance(spec, list) and any(map(is_left_out, spec))


def is_small(value: Any) -> bool:
    return not any(islice(_values(value), MOST_VALUES, None))


def _values(value: Any) -> Iterator[bool]:
    """One item per number or word. It is lazy, because the value may be a whole data set."""
    if isinstance(value, Task | os.PathLike) or inspect.isclass(value) or inspect.isroutine(value):
        yield True
    elif isinstance(value, str | bytes):
        yield from (True for _ in range(0, len(value) + 1, _CHARACTERS_PER_VALUE))
    elif isinstance(shape := getattr(value, "shape", None), tuple):
        is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
        yield from _values(value.flat[: MOST_VALUES + 1].tolist()) if is_text else repeat(True, math.prod(shape) or 1)
    elif isinstance(value, Mapping | list | tuple | set) and not value:
        yield True
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from islice(_values(key), 1, None)  # a short name does not count
            yield from _values(item)
    elif isinstance(value, list | tuple | set):
        for item in value:
            yield from _values(item)
    elif isinstance(value, partial):
        yield from _values([value.args, value.keywords])
    else:
        yield from _values(arguments) if (arguments := arguments_of(value)) else [True]
