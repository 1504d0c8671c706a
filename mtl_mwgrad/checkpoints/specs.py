"""Objects as plain data and back, in LightningCLI's form.

A spec is a number, a string, None, a list of specs, or one of these mappings:

    {"class_path": "mtl_mwgrad.Blob", "init_args": {...}}      an object
    {"class_path": ..., "init_args": {...}, "factory": True}   the class or function, with those arguments filled in
    {"tensor": [...], "dtype": "torch.float32"}                a tensor, or with "array" a NumPy array
    {"unsaved": "<lambda>"}                                    something that cannot be described
    {"pairs": [[key, spec], ...]}                              a mapping that would pass for one of the above
    {key: spec, ...}                                           any other mapping
"""

import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum, EnumMeta
from functools import partial
from itertools import takewhile
from pathlib import Path
from pkgutil import resolve_name
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import nn

import mtl_mwgrad
from mtl_mwgrad.checkpoints import Spec
from mtl_mwgrad.checkpoints.trust import require_buildable, torch_paths, vetted
from mtl_mwgrad.checks import quoted

#: A larger tensor among a constructor's arguments is data, and stays out of the spec.
MOST_NUMBERS = 100_000
_DTYPES = {
    str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype) and not dtype.is_complex
}


class Factory(partial):
    """A `partial` that builds the specs among its arguments anew at each call, so that particles share nothing."""

    #: The path as the user wrote it, because a library's public name outlives the module behind it.
    class_path: str

    def __call__(self, /, *positional: Any, **keywords: Any) -> Any:
        if positional:
            return self.prepared(**keywords)(*positional)
        return self.func(**typed(self.func, build(self.keywords) | keywords))

    def prepared(self, /, **keywords: Any) -> partial:
        """A plain `partial`, whose arguments are built once, for calls with positional arguments."""
        arguments = typed(self.func, build(self.keywords) | keywords)
        # A spec names the arguments that a `partial` held by position, and they still come first.
        names = takewhile(arguments.__contains__, inspect.signature(self.func).parameters)
        leading = [arguments.pop(name) for name in names]
        return partial(self.func, *leading, **arguments)


def _form(spec: Mapping[str, Any]) -> Literal["object", "tensor", "array", "unsaved", "pairs", "mapping"]:
    if isinstance(spec.get("class_path"), str):
        return "object"
    types = {key: type(value) for key, value in spec.items()}
    if types == {"pairs": list}:
        return "pairs"
    if types == {"unsaved": str}:
        return "unsaved"
    if types.keys() == {"tensor", "dtype"} and types["dtype"] is str:
        return "tensor"
    if types.keys() == {"array", "dtype"} and types["dtype"] is str:
        return "array"
    return "mapping"


# From specs to objects


def build(spec: Spec) -> Any:
    """The object that `spec` describes. This imports what the spec names, so a stored one must be `vetted` first."""
    if isinstance(spec, list):
        return [build(item) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    match _form(spec):
        case "object":
            return _built_object(spec)
        case "tensor":
            return torch.tensor(spec["tensor"], dtype=_DTYPES[spec["dtype"]])
        case "array":
            return np.array(spec["array"], dtype=spec["dtype"])
        case "unsaved":
            return dict(spec)
        case "pairs":
            return {key: build(value) for key, value in spec["pairs"]}
        case "mapping":
            return {key: build(value) for key, value in spec.items()}


def _built_object(spec: Mapping[str, Any]) -> object:
    target = resolve(spec["class_path"])
    arguments = {**spec.get("init_args", {}), **spec.get("dict_kwargs", {})}
    if spec.get("factory"):
        factory = Factory(target, **arguments)
        factory.class_path = spec["class_path"]
        return factory
    made = target(**typed(target, build(arguments)))
    # A config may name a class that keeps none of its arguments, and the run's checkpoint must describe it all the
    # same. The note is an attribute because it has to travel with the object's copies.
    with suppress(AttributeError):  # a frozen dataclass is described by its fields
        made._built_from = arguments
    return made


def resolve(path: str) -> Any:
    """Import the class or function at a dotted path."""
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"Cannot import {path} ({error}). Correct it, or put its module on PYTHONPATH.") from error


def typed(target: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Plain data has no paths, enums or tuples. This restores them where the annotations of `target` ask for them."""
    try:
        hints = get_type_hints(target.__init__ if inspect.isclass(target) else target)
    except (NameError, TypeError):
        return arguments
    return {name: _as_annotated(value, hints.get(name)) for name, value in arguments.items()}


def _as_annotated(value: object, hint: object) -> object:
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    kinds = [get_origin(member) or member for member in members]
    if type(value) in kinds:
        return value
    for kind in kinds:
        if kind is Path and type(value) is str:
            return Path(value)
        if kind is tuple and type(value) is list:
            return tuple(value)
        if isinstance(kind, EnumMeta) and isinstance(value, str) and value in kind.__members__:
            return kind.__members__[value]
    return value


def needs_no_trust(spec: Spec) -> bool:
    """Whether the spec is complete, and names only this package's public classes and torch's."""
    try:
        require_buildable(vetted(spec, trust=False))
    except ValueError:
        return False
    return True


# From objects to specs


def describe(value: object) -> Spec:
    """`value` as plain data.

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
        return _mapping_spec(value)
    if isinstance(value, partial):
        return _partial_spec(value)
    if inspect.isclass(value) or inspect.isroutine(value):
        return _spec(value, {}, factory=True)
    return object_spec(value, arguments_of(value))


def _mapping_spec(mapping: Mapping[Any, Any]) -> Spec:
    if any(isinstance(describe(key), list | dict) for key in mapping):
        return {"unsaved": "keys other than names or numbers"}
    plain = {describe(key): describe(item) for key, item in mapping.items()}
    if _form(plain) == "mapping":
        return plain
    return {"pairs": [list(pair) for pair in plain.items()]}


def _partial_spec(factory: partial) -> Spec:
    if not isinstance(factory, Factory):
        positional = inspect.signature(factory.func).bind_partial(*factory.args).arguments
        return _spec(factory.func, describe({**positional, **factory.keywords}), factory=True)
    if factory.class_path.startswith(("mtl_mwgrad.", "torch.")):
        return _spec(factory.func, _as_written(factory.keywords), factory=True)
    return {"class_path": factory.class_path, "init_args": _as_written(factory.keywords), "factory": True}


def object_spec(value: object, arguments: Mapping[str, Any] | None) -> dict[str, Any]:
    """The spec of an object with only these `arguments`, which are some or all of its `arguments_of`."""
    return _spec(type(value), _as_written(arguments) if was_built(value) else describe(arguments))


def arguments_of(value: Any) -> Mapping[str, Any] | None:
    """What an object was made from, or None if it does not tell."""
    return value._built_from if was_built(value) else _constructor_arguments(value)


def was_built(value: object) -> bool:
    """Whether `build` made the object. Its arguments are then specs already."""
    return "_built_from" in getattr(value, "__dict__", ())


def _as_written(spec: Spec) -> Spec:
    """A copy of what is a spec already. `describe` would take its objects for a user's mappings."""
    if isinstance(spec, Mapping):
        return {key: _as_written(value) for key, value in spec.items()}
    if isinstance(spec, list):
        return [_as_written(item) for item in spec]
    return describe(spec)


def _spec(target: Callable[..., Any], arguments: Mapping[str, Any] | None, **flags: bool) -> dict[str, Any]:
    name = getattr(target, "__qualname__", f"<{type(target).__name__}>")
    if arguments is None or "<" in name or inspect.ismethod(target):
        return {"unsaved": name}
    # Public names let a checkpoint outlive the files in which its classes are defined.
    if name in mtl_mwgrad.__all__ and getattr(mtl_mwgrad, name) is target:
        path = f"mtl_mwgrad.{name}"
    else:
        path = torch_paths().get(target, f"{target.__module__}.{name}")
    return {"class_path": path, "init_args": arguments, **flags}


def _constructor_arguments(value: object) -> Mapping[str, Any] | None:
    """The object may be of any class, so this looks in each place where classes keep their arguments."""
    constructor = type(value).__init__
    if constructor is nn.Module.__init__:
        return {}
    if not inspect.isfunction(constructor):
        return None
    names = list(inspect.signature(constructor).parameters)[1:]
    hyperparameters = getattr(value, "hparams", None)
    known = dict(hyperparameters) if isinstance(hyperparameters, Mapping) else {}
    known |= getattr(value, "constructor_keywords", {})
    for name in names:
        if not hasattr(value, name):
            continue
        attribute = getattr(value, name)
        # An argument may share its name with a method, as a regression's `loss` does, or with the layers made from it.
        is_made_from_it = name in known and isinstance(attribute, nn.Module)
        if not (is_made_from_it or _is_method_of(value, attribute)):
            known[name] = attribute
    known |= dict.fromkeys(getattr(value, "omitted_arguments", ()))
    if not known.keys() >= set(names):
        return None
    return {name: known[name] for name in names}


def _is_method_of(owner: object, attribute: object) -> bool:
    return inspect.ismethod(attribute) and attribute.__self__ is owner


# Specs for people to read


def hyperparameters(arguments: Mapping[str, Spec]) -> dict[str, Any]:
    """A model's arguments as loggers take them: flat, and with short names for classes."""
    flat: dict[str, Any] = {}
    for name, spec in arguments.items():
        if name == "tasks":
            flat[name] = quoted(spec)
        elif not isinstance(spec, Mapping):
            flat[name] = spec
        elif _form(spec) == "object":
            flat[name] = class_name(spec)
            for key, item in hyperparameters(spec.get("init_args", {})).items():
                flat[f"{name}.{key}"] = item
        else:
            flat[name] = spec.get("unsaved", str(spec))
    return flat


def class_name(spec: Spec) -> str:
    """The name without its module. `spec` may also be a bare import path."""
    path = spec.get("class_path") if isinstance(spec, Mapping) else spec
    return str(path).rpartition(".")[2]
