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
from mtl_mwgrad.checkpoints import Spec
from mtl_mwgrad.checkpoints.trust import MISPLACED, is_marked


def shipped_module(recipe: dict[str, Spec]) -> type:
    """Which of the two modules the recipe's model is, or derives from."""
    return mtl_mwgrad.ParticleModule if recipe.get("module") == "ParticleModule" else mtl_mwgrad.MWGraDModule


def confined_recipe(recipe: dict[str, Spec]) -> dict[str, Spec]:
    """A copy of a vetted recipe in which each class that does not suit its place is marked `MISPLACED`."""
    hints = {"encoder": mtl_mwgrad.InputEncoder, "data": LightningDataModule}
    confined = {}
    for name, spec in recipe.items():
        if name == "model":
            confined[name] = confined_arguments(spec, shipped_module(recipe))
        elif name == "subclass" and isinstance(spec, dict) and is_marked(str(spec.get("class_path"))):
            confined[name] = spec  # its arguments are confined once the user has supplied the class
        else:
            confined[name] = _confined(spec, hints.get(name))
    return confined


def confined_arguments(arguments: Spec, cls: type) -> Spec:
    """The same for the arguments of the constructor of `cls`."""
    if not isinstance(arguments, dict):
        return _confined(arguments, None)
    hints: dict[str, object] = {}
    for base in reversed(cls.__mro__):  # a subclass may pass on its keywords
        with suppress(NameError, TypeError):
            hints |= get_type_hints(inspect.unwrap(base.__init__))  # type: ignore[misc]
    confined = {name: _confined(value, hints.get(name, Any)) for name, value in arguments.items()}
    if "class_path" in arguments:  # `build` would take the arguments themselves for the spec of an object
        return _confined(confined, None)
    return confined


def _confined(spec: Spec, hint: object) -> Spec:
    """`hint` is the annotation of the spec's place. None allows no class at all."""
    if isinstance(spec, list):
        return [_confined(item, hint) for item in spec]
    if not isinstance(spec, dict):
        return spec
    path = spec.get("class_path")
    if not isinstance(path, str):
        return {key: _confined(value, hint) for key, value in spec.items()}
    if is_marked(path):  # it is never built, but a resumed run may take its arguments
        return {key: _confined(value, None) for key, value in spec.items()}
    cls = resolve_name(path)
    if not _allows(hint, cls, is_factory=bool(spec.get("factory"))):
        return _confined(spec | {"class_path": MISPLACED + path}, None)
    confined = {}
    for key, value in spec.items():
        holds_arguments = key in ("init_args", "dict_kwargs")
        confined[key] = confined_arguments(value, cls) if holds_arguments else _confined(value, None)
    return confined


def _allows(hint: object, cls: type, is_factory: bool) -> bool:
    """Where an annotation does not tell, only torch's layers may stand, because building one has no effects."""
    origin = get_origin(hint)
    members = get_args(hint)
    if hint is Any or Callable in (hint, origin):
        is_layer = getattr(nn, cls.__name__, None) is cls
        is_returned = is_factory and bool(members) and _allows(members[-1], cls, is_factory=False)
        return is_layer or is_returned
    if origin is type:
        return is_factory and _allows(members[0], cls, is_factory=False)
    if origin is not None:  # a union or a container
        return any(_allows(member, cls, is_factory) for member in members)
    return not is_factory and inspect.isclass(hint) and hint is not object and hint in cls.__mro__
