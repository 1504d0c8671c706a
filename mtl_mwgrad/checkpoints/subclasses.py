"""A user's subclass of the model: recording how it was made, and making it in the same way again."""

import inspect
from typing import Any

from mtl_mwgrad.checkpoints import Checkpoint, Spec
from mtl_mwgrad.checkpoints.argument_types import confined_arguments
from mtl_mwgrad.checkpoints.specs import describe, resolve
from mtl_mwgrad.checkpoints.trust import is_marked


def subclass_spec(cls: type, base: type, positional: tuple[object, ...], keywords: dict[str, object]) -> Spec:
    """The spec of a call of `cls`, with its defaults. It is None if `cls` is `base`, this package's own class."""
    if cls is base:
        return None
    arguments = {}
    by_position = []
    for name, parameter in _parameters(cls).items():
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            by_position.append(name)
        if parameter.default is not parameter.empty:
            arguments[name] = parameter.default
    # Positional arguments beyond those that `cls` names are taken to be passed on to `base`.
    by_position += [name for name in _parameters(base) if name not in by_position]
    by_position = [name for name in by_position if name not in keywords]
    arguments |= dict(zip(by_position, positional, strict=False))
    arguments |= keywords
    return {"class_path": f"{cls.__module__}.{cls.__qualname__}", "init_args": describe(arguments)}


def stored_class(checkpoint: Checkpoint, base: type) -> type:
    """The class of the checkpoint's model. `base` never stands in for a subclass, which may answer otherwise."""
    spec = checkpoint["recipe"].get("subclass")
    if spec is None:
        return base
    path = spec["class_path"].rpartition(" ")[2]  # without its mark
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


def stored_arguments(checkpoint: Checkpoint, cls: type, base: type) -> tuple[dict[str, Spec], dict[str, object]]:
    """What to call `cls` with: the stored specs, and the values that `save_hyperparameters` saved, which come first."""
    subclass = checkpoint["recipe"].get("subclass")
    if not subclass:
        specs = checkpoint["recipe"]["model"]
    elif is_marked(subclass["class_path"]):
        specs = confined_arguments(subclass["init_args"], cls)
    else:
        specs = subclass["init_args"]
    own = _parameters(cls)
    of_base = _parameters(base)
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    if not takes_any_keyword:  # a subclass need not take an argument that was left at its default
        at_default = {name for name in specs.keys() & of_base.keys() if specs[name] == of_base[name].default}
        specs = {name: spec for name, spec in specs.items() if name in own or name not in at_default}
    saved = dict.items(checkpoint.get("hyper_parameters") or {})
    return specs, {name: value for name, value in saved if name in own and name not in of_base}


def _parameters(cls: Any) -> dict[str, inspect.Parameter]:
    """Those of the constructor, without `self`."""
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
