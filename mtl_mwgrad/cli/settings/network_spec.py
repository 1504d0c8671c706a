"""The `model.trunk` and `model.backbone` settings.

jsonargparse takes only annotated factories, and these may be any callable.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.shipped import is_shipped

ROLES = ("trunk", "backbone")
SHIPPED = (
    "ConvNet",
    "CompactNet",
    "LeNet",
    "MLP",
    "SharedMLP",
    "MMoE",
    "PLE",
    "ResidualBackbone",
    "FullResolutionBackbone",
    "PyramidDecoder",
    "DecoderPerTask",
)
Spec = dict[str, Any]


def updated(role: str, spec: Spec, keys: list[str], value: Any) -> Spec:
    """`spec` after setting `model.<role>.<keys>`. Changing the class drops the arguments given so far."""
    for key in reversed(keys):
        value = {key: value}
    if value is None:
        return {}
    if not isinstance(value, str | Mapping):
        raise ValueError(f"model.{role} must be a name, or a class_path with init_args, not {value!r}.")
    given = {"class_path": value} if isinstance(value, str) else dict(value)
    path = given.pop("class_path", spec.get("class_path"))
    path = f"mtl_mwgrad.{path}" if path in SHIPPED else "torch.nn.Identity" if path == "Identity" else path
    arguments = dict(spec.get("init_args", {})) if spec.get("class_path") in (path, None) else {}
    for group in (given.pop("init_args", None), given.pop("dict_kwargs", None), given):
        if not isinstance(group, Mapping | None):
            raise ValueError(f"model.{role}'s init_args must map names to values, and is {group!r}.")
        arguments |= group or {}
    return {"class_path": path, "init_args": arguments}


def factories(model: Mapping[str, Any], from_data: Mapping[str, int]) -> dict[str, Spec | None]:
    """The specs of the backbone and the trunk.

    Whichever of them receives the inputs also gets their sizes, `from_data`, unless the config sets those.
    """
    if model["backbone"] is None:
        default = "mtl_mwgrad.ConvNet" if "image_size" in from_data else "mtl_mwgrad.MLP"
        return {"backbone": None, "trunk": _completed("trunk", model["trunk"] or {}, default, from_data)}
    return {
        "backbone": _completed("backbone", model["backbone"], "mtl_mwgrad.ResidualBackbone", from_data),
        "trunk": _completed("trunk", model["trunk"] or {}, "torch.nn.Identity", {}),
    }


def _completed(role: str, spec: Spec, default: str, from_data: Mapping[str, int]) -> Spec:
    path = spec.get("class_path") or default
    if "." not in str(path):
        raise ValueError(
            f"There is no {role} {path}.{suggestion(str(path), SHIPPED)} Choose {', '.join(SHIPPED)}, "
            f"or give an import path such as my_models.make_{role}."
        )
    factory = resolve(path)
    if not callable(factory):
        raise ValueError(f"model.{role} must name a class or a function, and {path} is neither.")
    signature = inspect.signature(factory)
    shipped = is_shipped(factory)
    arguments = {
        name: size
        for name, size in from_data.items()
        if name in signature.parameters and (shipped or signature.parameters[name].default is inspect.Parameter.empty)
    }
    arguments |= spec.get("init_args", {})
    try:
        signature.bind(**dict.fromkeys(signature.parameters.keys() & {"in_features", "task_names"}) | arguments)
    except TypeError as error:
        raise ValueError(f"model.{role}: {path} {error}. It takes {', '.join(signature.parameters)}.") from None
    return {"class_path": path, "init_args": arguments, "factory": True}
