"""Objects as plain data and back, in LightningCLI's `class_path` and `init_args` form.

A spec with `"factory": True` stands for the class or function itself, with some arguments filled in.
"""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, EnumMeta
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import nn

import mtl_mwgrad

_TORCH_NAMESPACES = {
    "torch.nn": (nn, nn.Module),
    "torch.optim": (torch.optim, torch.optim.Optimizer),
    "torch.optim.lr_scheduler": (torch.optim.lr_scheduler, torch.optim.lr_scheduler.LRScheduler),
}


class Factory(partial):
    """A `partial` that builds the specs among its arguments anew at each call, so particles share nothing."""

    class_path: str  # as the user wrote it: a library's public name outlives the module behind it

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        return self.func(*args, **_typed(self.func, build(self.keywords) | keywords))


def build(spec: Any) -> Any:
    """The object that `spec` describes. This imports what it names: vet a stranger's with `require_trusted`."""
    if isinstance(spec, list):
        return [build(item) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    if "class_path" not in spec:
        return {key: build(value) for key, value in spec.items()}
    target = resolve(spec["class_path"])
    arguments = {**spec.get("init_args", {}), **spec.get("dict_kwargs", {})}
    if spec.get("factory"):
        factory = Factory(target, **arguments)
        factory.class_path = spec["class_path"]
        return factory
    made = target(**_typed(target, build(arguments)))
    made._built_from = arguments
    return made


def resolve(path: str) -> Any:
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"Cannot import {path} ({error}). Correct it, or put its module on PYTHONPATH.") from error


def describe(value: Any) -> Any:
    """`value` as plain data. What cannot be described becomes `{"unsaved": its name}`.

    An object that `build` did not make must keep each constructor argument as an attribute of that name.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        return {describe(key): describe(item) for key, item in value.items()}
    if isinstance(value, Factory) and not value.class_path.startswith(("mtl_mwgrad.", "torch.")):
        return {"class_path": value.class_path, "init_args": describe(value.keywords), "factory": True}
    if isinstance(value, partial):
        positional = inspect.signature(value.func).bind_partial(*value.args).arguments
        return _spec(value.func, {**positional, **value.keywords}, factory=True)
    if inspect.isclass(value) or inspect.isroutine(value):
        return _spec(value, {}, factory=True)
    return _spec(type(value), _constructor_arguments(value))


def require_trusted(spec: Any, trust: bool) -> None:
    """Refuse a spec that cannot be built or, without `trust`, one that names foreign code. Imports nothing."""
    for part in _mappings(spec):
        if set(part) == {"unsaved"}:
            raise ValueError(
                f"it was made with {part['unsaved']}, which a checkpoint cannot describe. Pass it again in "
                "Python, as in load(path, trunk=…, tasks=…), or train with an importable class or function"
            )
        if "class_path" in part and not trust and not _is_trusted(part["class_path"]):
            raise ValueError(
                f"it names {part['class_path']}, and importing that runs its code. If you trust the file, pass "
                "--trust (in Python: trust=True)"
            )


def _typed(target: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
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


def _mappings(spec: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(spec, Mapping):
        yield spec
        spec = list(spec.values())
    if isinstance(spec, list | tuple):
        for item in spec:
            yield from _mappings(item)


def _is_trusted(path: object) -> bool:
    """This package's public classes, and torch's layers, optimisers and schedulers."""
    home, _, name = str(path).rpartition(".")
    if home == "mtl_mwgrad":
        return name in mtl_mwgrad.__all__ and inspect.isclass(getattr(mtl_mwgrad, name))
    return path in _torch_paths().values()


@cache
def _torch_paths() -> dict[Any, str]:
    return {
        value: f"{home}.{name}"
        for home, (module, base) in _TORCH_NAMESPACES.items()
        for name, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, base)
    }


def _spec(target: Callable[..., Any], arguments: Mapping[str, Any] | None, **flags: bool) -> dict[str, Any]:
    name = getattr(target, "__qualname__", f"<{type(target).__name__}>")
    if arguments is None or "<" in name or inspect.ismethod(target):
        return {"unsaved": name}
    # Public names, so that a checkpoint outlives the files its classes are defined in.
    if name in mtl_mwgrad.__all__ and target.__module__.startswith("mtl_mwgrad."):
        path = f"mtl_mwgrad.{name}"
    else:
        path = _torch_paths().get(target, f"{target.__module__}.{name}")
    return {"class_path": path, "init_args": describe(arguments), **flags}


def _constructor_arguments(value: Any) -> Mapping[str, Any] | None:
    if "_built_from" in getattr(value, "__dict__", ()):
        return value._built_from
    constructor = type(value).__init__
    if constructor is nn.Module.__init__:
        return {}
    if not inspect.isfunction(constructor):
        return None
    names = list(inspect.signature(constructor).parameters)[1:]
    return {name: getattr(value, name) for name in names} if all(hasattr(value, n) for n in names) else None
