"""A user's subclass of the model: recording how it was made, and calling it so again."""

import inspect
import logging
from collections.abc import Mapping
from types import FrameType
from typing import Any

from mtl_mwgrad.checkpoints.argument_types import confined_arguments
from mtl_mwgrad.checkpoints.specs import describe, resolve
from mtl_mwgrad.checkpoints.trust import is_marked

log = logging.getLogger(__name__)


def subclass_spec(model: Any, base: type, frame: FrameType | None) -> dict[str, Any] | None:
    """Read from the calls that led to the `frame` of `base`'s constructor, as Lightning reads hyperparameters."""
    if (cls := type(model)) is base:
        return None
    arguments: dict[str, Any] = {}
    while frame is not None:
        if frame.f_code.co_name == "__init__":
            names, rest, keywords, values = inspect.getargvalues(frame)
            if names and values.get(names[0]) is model:
                passed_on = (name for name in inspect.signature(base).parameters if name not in names)
                arguments = dict(zip(passed_on, values.get(rest or "", ()), strict=False))
                arguments |= {n: values[n] for n in names[1:] if n in values} | values.get(keywords or "", {})
        frame = frame.f_back
    return {"class_path": f"{cls.__module__}.{cls.__qualname__}", "init_args": describe(arguments)}


def stored_class(checkpoint: Mapping[str, Any], base: type) -> type:
    """A subclass that adds only hooks is not needed to predict, so without it the model is a `base`."""
    if (spec := checkpoint["recipe"].get("subclass")) is None:
        return base
    path = spec["class_path"].rpartition(" ")[2]
    if not is_marked(spec["class_path"]) and "<" not in path:
        if not (inspect.isclass(cls := resolve(path)) and issubclass(cls, base)):
            raise ValueError(f"The checkpoint's model, {path}, is no subclass of {base.__name__}. Restore its code.")
        return cls
    parts = {key.partition(".")[0] for key in checkpoint["state_dict"]} - {"ensemble", "flow", "table_state"}
    if parts or spec["init_args"].keys() - inspect.signature(base).parameters.keys():
        raise ValueError(
            f"The checkpoint's model is a {path}, and importing that runs its code. If you trust the file, pass "
            f"--trust (in Python: trust=True), or call {path.rpartition('.')[2]}.load_from_checkpoint."
        )
    return base


def stored_arguments(checkpoint: Mapping[str, Any], cls: type, base: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """What to call `cls` with: specs, and the plain values among its hyperparameters, which replace those."""
    recipe, takes, of_base = checkpoint["recipe"], inspect.signature(cls).parameters, inspect.signature(base).parameters
    subclass, specs = recipe.get("subclass"), recipe["model"]
    if subclass and cls is base:
        path = subclass["class_path"].rpartition(" ")[2]
        log.warning("The model was trained as a %s. For its methods, use its own class, or load with trust.", path)
    elif subclass:
        is_trusted = not is_marked(subclass["class_path"])
        specs = subclass["init_args"] if is_trusted else confined_arguments(subclass["init_args"], cls)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values()):
        # A subclass need not take an argument that was left at its default.
        defaults = {name: parameter.default for name, parameter in of_base.items()}
        specs = {name: spec for name, spec in specs.items() if name in takes or defaults.get(name, ...) != spec}
    saved = dict.items(checkpoint.get("hyper_parameters") or {})
    return specs, {name: value for name, value in saved if name in takes and name not in of_base}
