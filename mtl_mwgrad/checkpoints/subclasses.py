"""A user's subclass of the model: recording how it was made, and calling it so again."""

import inspect
from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.argument_types import confined_arguments
from mtl_mwgrad.checkpoints.specs import describe, resolve
from mtl_mwgrad.checkpoints.trust import is_marked


def subclass_spec(cls: Any, base: type, positional: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any] | None:
    """Positional arguments beyond those that `cls` names are taken to be passed on to `base`."""
    if cls is base:
        return None
    own = [p for p in _parameters(cls).values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = dict.fromkeys([*(p.name for p in own if p.kind is not p.KEYWORD_ONLY), *_parameters(base)])
    arguments = {p.name: p.default for p in own if p.default is not p.empty}
    arguments |= dict(zip((name for name in names if name not in keywords), positional, strict=False)) | keywords
    return {"class_path": f"{cls.__module__}.{cls.__qualname__}", "init_args": describe(arguments)}


def stored_class(checkpoint: Mapping[str, Any], base: type) -> type:
    """`base` never stands in for a subclass, any method of which may change the answers."""
    if (spec := checkpoint["recipe"].get("subclass")) is None:
        return base
    path = spec["class_path"].rpartition(" ")[2]
    own_loader = f"{path.rpartition('.')[2]}.load_from_checkpoint"
    if "<" in path:
        raise ValueError(f"The checkpoint's model is a {path}, which cannot be imported. Call {own_loader}.")
    if is_marked(spec["class_path"]):
        raise ValueError(
            f"The checkpoint's model is a {path}, and importing that runs its code. If you trust the file, pass "
            f"--trust (in Python: trust=True), or call {own_loader}."
        )
    cls = resolve(path)
    if not (inspect.isclass(cls) and issubclass(cls, base)):
        raise ValueError(f"The checkpoint's model, {path}, is no subclass of {base.__name__}. Restore its code.")
    return cls


def stored_arguments(checkpoint: Mapping[str, Any], cls: type, base: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """What to call `cls` with: specs, and the plain values among its hyperparameters, which replace those."""
    recipe, takes, of_base = checkpoint["recipe"], _parameters(cls), _parameters(base)
    subclass, specs = recipe.get("subclass"), recipe["model"]
    if subclass:
        is_trusted = not is_marked(subclass["class_path"])
        specs = subclass["init_args"] if is_trusted else confined_arguments(subclass["init_args"], cls)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values()):
        # A subclass need not take an argument that was left at its default.
        defaults = {name: parameter.default for name, parameter in of_base.items()}
        specs = {name: spec for name, spec in specs.items() if name in takes or defaults.get(name, ...) != spec}
    saved = dict.items(checkpoint.get("hyper_parameters") or {})
    return specs, {name: value for name, value in saved if name in takes and name not in of_base}


def _parameters(cls: Any) -> dict[str, inspect.Parameter]:
    """Of its `__init__`, since for the class itself Python 3.10 may answer with those of an inherited `__new__`."""
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
