"""The `model.trunk` setting. jsonargparse takes only annotated factories, and a trunk may be any callable."""

import inspect
from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.checks import suggestion

SHIPPED_TRUNKS = ("ConvNet", "CompactNet", "LeNet", "MLP")
Spec = dict[str, Any]


def updated(spec: Spec, keys: list[str], value: Any) -> Spec:
    """`spec` after setting `model.trunk.<keys>`. Another class starts without the old one's arguments."""
    for key in reversed(keys):
        value = {key: value}
    if value is None:
        return {}
    if not isinstance(value, str | Mapping):
        raise ValueError(f"model.trunk must be a name, or a class_path with init_args, not {value!r}.")
    given = {"class_path": value} if isinstance(value, str) else dict(value)
    path = given.pop("class_path", spec.get("class_path"))
    path = f"mtl_mwgrad.{path}" if path in SHIPPED_TRUNKS else path
    arguments = dict(spec.get("init_args", {})) if spec.get("class_path") in (path, None) else {}
    for group in (given.pop("init_args", None), given.pop("dict_kwargs", None), given):
        if not isinstance(group, Mapping | None):
            raise ValueError(f"model.trunk's init_args must map names to values, and is {group!r}.")
        arguments |= group or {}
    return {"class_path": path, "init_args": arguments}


def completed(spec: Spec | None, from_data: Mapping[str, int]) -> Spec:
    """A factory's spec, with the input sizes that the data knows and the config leaves open."""
    spec = spec or {}
    path = spec.get("class_path") or ("mtl_mwgrad.ConvNet" if "image_size" in from_data else "mtl_mwgrad.MLP")
    if "." not in str(path):
        raise ValueError(
            f"There is no trunk {path}.{suggestion(str(path), SHIPPED_TRUNKS)} Choose {', '.join(SHIPPED_TRUNKS)}, "
            "or give an import path such as my_models.make_trunk."
        )
    factory = resolve(path)
    if not callable(factory):
        raise ValueError(f"model.trunk must name a class or a function, and {path} is neither.")
    signature = inspect.signature(factory)
    shipped = path.startswith("mtl_mwgrad.")
    arguments = {
        name: size
        for name, size in from_data.items()
        if name in signature.parameters and (shipped or signature.parameters[name].default is inspect.Parameter.empty)
    }
    arguments |= spec.get("init_args", {})
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ValueError(f"model.trunk: {path} {error}. It takes {', '.join(signature.parameters)}.") from None
    return {"class_path": path, "init_args": arguments, "factory": True}
