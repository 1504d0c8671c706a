"""What a checkpoint keeps of a DataModule's arguments: its settings, and never its rows."""

import inspect
import math
import os
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice, repeat

import numpy as np
from lightning.pytorch import LightningDataModule

from mtl_mwgrad.checkpoints import Spec
from mtl_mwgrad.checkpoints.specs import arguments_of, object_spec
from mtl_mwgrad.checkpoints.trust import is_unsaved
from mtl_mwgrad.tasks.task import Task

#: An argument that holds more numbers and words than this is taken for data.
MOST_VALUES = 32
#: A longer text counts as several words.
_CHARACTERS_PER_VALUE = 64


def data_spec(datamodule: LightningDataModule | None) -> Spec:
    """The DataModule's spec without its large arguments.

    A DataModule may list arguments that are kept whatever their size, such as its columns, in `settings_of_any_size`.
    """
    if datamodule is None:
        return None
    arguments = arguments_of(datamodule)
    if arguments is None:
        return {"unsaved": type(datamodule).__qualname__}
    exempt = getattr(datamodule, "settings_of_any_size", ())
    large = [name for name, value in arguments.items() if name not in exempt and not is_small(value)]
    spec = object_spec(datamodule, {name: value for name, value in arguments.items() if name not in large})
    if "init_args" not in spec:
        return spec
    parameters = inspect.signature(type(datamodule)).parameters
    for name in large:
        is_default = name in parameters and arguments[name] is parameters[name].default
        if not is_default:
            spec["init_args"][name] = {"unsaved": "data"}
    return spec


def data_arguments(settings: Mapping[str, Spec]) -> dict[str, Spec]:
    """The DataModule's arguments in a config, or in a checkpoint's recipe."""
    data = settings.get("data") or {}
    return data.get("init_args") or {}


def is_left_out(spec: Spec) -> bool:
    """Whether a stored argument, or a part of it, was too large or could not be described."""
    if isinstance(spec, dict):
        return is_unsaved(spec) or any(map(is_left_out, spec.values()))
    return isinstance(spec, list) and any(map(is_left_out, spec))


def is_small(value: object) -> bool:
    values_beyond_the_limit = islice(_values(value), MOST_VALUES, None)
    return not any(values_beyond_the_limit)


def _values(value: object) -> Iterator[bool]:
    """One item per number or word. It is lazy, because the value may be a whole data set."""
    shape = getattr(value, "shape", None)
    if isinstance(value, Task | os.PathLike) or inspect.isclass(value) or inspect.isroutine(value):
        yield True
    elif isinstance(value, str | bytes):
        yield from repeat(True, len(value) // _CHARACTERS_PER_VALUE + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U":
        yield from _values(value.flat[: MOST_VALUES + 1].tolist())
    elif isinstance(shape, tuple):
        yield from repeat(True, math.prod(shape) or 1)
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
        yield from _values(arguments_of(value) or {})
