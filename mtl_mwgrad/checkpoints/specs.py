"""Objects as plain data and back, in LightningCLI's `class_path` and `init_args` form.

A spec with `"factory": True` stands for the class or function itself, with some arguments filled in.
A user's mapping that would pass for a spec, such as targets with a column named `class_path`, is stored as `pairs`.
"""

import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum, EnumMeta
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import nn

import mtl_mwgrad
from mtl_mwgrad.checkpoints.trust import torch_paths
from mtl_mwgrad.checks import quoted

#: A larger tensor among a constructor's arguments is data, and stays out of the spec.
MOST_NUMBERS = 100_000
_DTYPES = {
    str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype) and not dtype.is_complex
}


class Factory(partial):
    """A `partial` that builds the specs among its arguments anew at each call, so particles share nothing."""

    class_path: str  # as the user wrote it: a library's public name outlives the module behind it

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        return self.func(*args, **typed(self.func, build(self.keywords) | keywords))


def build(spec: Any) -> Any:
    """The object that `spec` describes. This imports what it names: a stored one must be `vetted` first."""
    if isinstance(spec, list):
        return [build(item) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    match _stands_for(spec):
        case "mapping":
            return {key: build(value) for key, value in spec.items()}
        case "pairs":
            return {key: build(value) for key, value in spec["pairs"]}
        case "tensor":
            return torch.tensor(spec["tensor"], dtype=_DTYPES[spec["dtype"]])
        case "array":
            return np.array(spec["array"], dtype=spec["dtype"])
        case "unsaved":
            return dict(spec)
    target = resolve(spec["class_path"])
    arguments = {**spec.get("init_args", {}), **spec.get("dict_kwargs", {})}
    if spec.get("factory"):
        factory = Factory(target, **arguments)
        factory.class_path = spec["class_path"]
        return factory
    made = target(**typed(target, build(arguments)))
    with suppress(AttributeError):  # a frozen dataclass is described by its fields
        made._built_from = arguments
    return made


def _stands_for(spec: Mapping[str, Any]) -> str:
    if isinstance(spec.get("class_path"), str):
        return "object"
    types = {key: type(value) for key, value in spec.items()}
    if types in ({"pairs": list}, {"unsaved": str}):
        return next(iter(spec))
    if types.pop("dtype", None) is str and list(types) in (["tensor"], ["array"]):
        return next(iter(types))
    return "mapping"


def resolve(path: str) -> Any:
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"Cannot import {path} ({error}). Correct it, or put its module on PYTHONPATH.") from error


def describe(value: Any) -> Any:
    """`value` as plain data. What cannot be described becomes `{"unsaved": its name}`.

    An object that `build` did not make must keep each constructor argument as an attribute or a hyperparameter.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, torch.Tensor) and value.dtype in _DTYPES.values() and value.numel() <= MOST_NUMBERS:
        return {"tensor": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU" and value.size <= MOST_NUMBERS:
        return {"array": value.tolist(), "dtype": value.dtype.str}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        if any(isinstance(describe(key), list | dict) for key in value):
            return {"unsaved": "keys other than names or numbers"}
        plain = {describe(key): describe(item) for key, item in value.items()}
        return plain if _stands_for(plain) == "mapping" else {"pairs": [list(pair) for pair in plain.items()]}
    if isinstance(value, Factory):
        if value.class_path.startswith(("mtl_mwgrad.", "torch.")):
            return _spec(value.func, _as_written(value.keywords), factory=True)
        return {"class_path": value.class_path, "init_args": _as_written(value.keywords), "factory": True}
    if isinstance(value, partial):
        positional = inspect.signature(value.func).bind_partial(*value.args).arguments
        return _spec(value.func, describe({**positional, **value.keywords}), factory=True)
    if inspect.isclass(value) or inspect.isroutine(value):
        return _spec(value, {}, factory=True)
    return object_spec(value, arguments_of(value))


def arguments_of(value: Any) -> Mapping[str, Any] | None:
    """What an object was made from, if it tells."""
    return value._built_from if _was_built(value) else _constructor_arguments(value)


def object_spec(value: Any, arguments: Mapping[str, Any] | None) -> dict[str, Any]:
    """`arguments` are some or all of the `arguments_of` the object."""
    return _spec(type(value), _as_written(arguments) if _was_built(value) else describe(arguments))


def _was_built(value: Any) -> bool:
    return "_built_from" in getattr(value, "__dict__", ())


def _as_written(spec: Any) -> Any:
    """A copy of what is a spec already, whose `class_path`s must go on meaning objects."""
    if isinstance(spec, Mapping):
        return {key: _as_written(value) for key, value in spec.items()}
    return [_as_written(item) for item in spec] if isinstance(spec, list) else describe(spec)


def typed(target: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Plain data has no paths, enums or tuples: restore them where the annotations ask for them."""
    try:
        hints = get_type_hints(target.__init__ if inspect.isclass(target) else target)
    except (NameError, TypeError):
        return arguments
    for name in arguments.keys() & hints.keys():
        value, hint = arguments[name], hints[name]
        members = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        kinds = [get_origin(member) or member for member in members]
        if type(value) in kinds:
            continue
        for kind in kinds:
            if (kind, type(value)) in ((Path, str), (tuple, list)):
                arguments[name] = kind(value)
            elif isinstance(kind, EnumMeta) and isinstance(value, str):
                arguments[name] = kind.__members__.get(value, value)
    return arguments


def _spec(target: Callable[..., Any], arguments: Mapping[str, Any] | None, **flags: bool) -> dict[str, Any]:
    name = getattr(target, "__qualname__", f"<{type(target).__name__}>")
    if arguments is None or "<" in name or inspect.ismethod(target):
        return {"unsaved": name}
    # Public names, so that a checkpoint outlives the files its classes are defined in.
    if name in mtl_mwgrad.__all__ and getattr(mtl_mwgrad, name) is target:
        path = f"mtl_mwgrad.{name}"
    else:
        path = torch_paths().get(target, f"{target.__module__}.{name}")
    return {"class_path": path, "init_args": arguments, **flags}


def _constructor_arguments(value: Any) -> Mapping[str, Any] | None:
    constructor = type(value).__init__
    if constructor is nn.Module.__init__:
        return {}
    if not inspect.isfunction(constructor):
        return None
    names = list(inspect.signature(constructor).parameters)[1:]
    known = {**saved} if isinstance(saved := getattr(value, "hparams", None), Mapping) else {}
    known |= getattr(value, "constructor_keywords", {})
    # An argument may share its name with a method, as a regression's `loss` does.
    known |= {n: getattr(value, n) for n in names if hasattr(value, n) and not _is_method_of(value, getattr(value, n))}
    known |= dict.fromkeys(getattr(value, "omitted_arguments", ()))
    return {name: known[name] for name in names} if known.keys() >= set(names) else None


def _is_method_of(owner: object, attribute: object) -> bool:
    return inspect.ismethod(attribute) and attribute.__self__ is owner


def hyperparameters(spec: Mapping[str, Any]) -> dict[str, Any]:
    """A model's arguments as loggers take them: flat, and under short names."""
    flat: dict[str, Any] = {}
    for name, value in spec.items():
        if name == "tasks":
            flat[name] = quoted(value)
        elif isinstance(value, Mapping) and _stands_for(value) == "object":
            flat[name] = value["class_path"].rpartition(".")[2]
            flat |= {f"{name}.{key}": item for key, item in hyperparameters(value.get("init_args", {})).items()}
        else:
            flat[name] = value.get("unsaved", str(value)) if isinstance(value, Mapping) else value
    return flat


def class_name(spec: Any) -> str:
    """Without its module. `spec` may also be a bare import path."""
    return str(spec.get("class_path") if isinstance(spec, dict) else spec).rpartition(".")[2]
