"""Without trust, an argument in a checkpoint builds only what its annotation allows.

Even this package's own classes open files and download encoders, so none may stand where a number belongs.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any, get_args, get_origin, get_type_hints

from lightning.pytorch import LightningDataModule
from torch import nn

import mtl_mwgrad
from mtl_mwgrad.checkpoints.trust import MISPLACED, is_marked


def confined_recipe(recipe: dict[str, Any]) -> dict[str, Any]:
    """A copy of a vetted recipe in which each class that does not suit its place is marked `MISPLACED`."""
    hints = {"encoder": mtl_mwgrad.InputEncoder, "data": LightningDataModule}
    confined = {name: _confined(spec, hints.get(name)) for name, spec in recipe.items() if name != "model"}
    if "model" in recipe:
        confined["model"] = confined_arguments(recipe["model"], mtl_mwgrad.MWGraDModule)
    if isinstance(subclass := recipe.get("subclass"), dict) and is_marked(str(subclass.get("class_path"))):
        confined["subclass"] = subclass  # its arguments are confined once the user has supplied the class
    return confined


def confined_arguments(arguments: Any, cls: type) -> Any:
    if not isinstance(arguments, dict):
        return _confined(arguments, None)
    hints: dict[str, Any] = {}
    for base in reversed(cls.__mro__):  # a subclass may pass on its keywords
        with suppress(NameError, TypeError):
            hints |= get_type_hints(inspect.unwrap(base.__init__))  # type: ignore[misc]
    confined = {name: _confined(value, hints.get(name, Any)) for name, value in arguments.items()}
    return _confined(confined, None) if "class_path" in arguments else confined  # it would pass for a spec


def _confined(spec: Any, hint: Any) -> Any:
    if isinstance(spec, list):
        return [_confined(item, hint) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if not isinstance(path := spec.get("class_path"), str):
        return {key: _confined(value, hint) for key, value in spec.items()}
    if is_marked(path):  # it is never built, but a resumed run may take its arguments
        return {key: _confined(value, None) for key, value in spec.items()}
    if not _allows(hint, cls := resolve_name(path), bool(spec.get("factory"))):
        return _confined(spec | {"class_path": MISPLACED + path}, None)
    return {
        key: confined_arguments(value, cls) if key in ("init_args", "dict_kwargs") else _confined(value, None)
        for key, value in spec.items()
    }


def _allows(hint: Any, cls: type, is_factory: bool) -> bool:
    """Where an annotation does not tell, only torch's layers may stand. They do nothing when they are built."""
    origin, members = get_origin(hint), get_args(hint)
    if hint is Any or Callable in (hint, origin):
        is_layer = getattr(nn, cls.__name__, None) is cls
        return is_layer or (is_factory and bool(members) and _allows(members[-1], cls, False))
    if origin is type:
        return is_factory and _allows(members[0], cls, False)
    if origin is not None:  # a union or a container
        return any(_allows(member, cls, is_factory) for member in members)
    return not is_factory and inspect.isclass(hint) and hint in cls.__mro__[:-1]
