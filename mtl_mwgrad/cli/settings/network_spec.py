"""The settings `model.trunk` and `model.backbone`, and a `ParticleModule`'s `model.make_network` and `model.losses`.

The parser does not read them, because it takes only annotated factories, and these may be any callable.
"""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.cli.settings.config_files import Settings, flat
from mtl_mwgrad.cli.settings.public_classes import public_classes
from mtl_mwgrad.training.particle_module import ParticleModule

ROLES = ("trunk", "backbone")
PARTICLE_ROLES = ("make_network", "losses")
#: The model fills in these arguments of a factory.
_FROM_THE_MODEL = {"in_features", "task_names"}


def roles_of(cls: type) -> tuple[str, str]:
    """The settings of this kind that a model of this class has."""
    return PARTICLE_ROLES if issubclass(cls, ParticleModule) else ROLES


def updated(role: str, spec: Settings, value: Any) -> Settings:
    """The network's `spec` after setting `model.<role>` to `value`. Another class drops the arguments given so far."""
    if value is None:
        return {}
    if not isinstance(value, str | dict):
        raise ValueError(f"model.{role} must be a name, or a class_path with init_args, not {value!r}.")
    arguments = {"class_path": value} if isinstance(value, str) else flat(value, f"model.{role}")
    path = _full_path(arguments.pop("class_path", spec.get("class_path")))
    if spec.get("class_path") in (path, None):
        arguments = spec.get("init_args", {}) | arguments
    return {"class_path": path, "init_args": arguments}


def factories(model: Settings, from_data: Mapping[str, int]) -> dict[str, Settings | None]:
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


def particle_functions(model: Settings, taken: Collection[str]) -> dict[str, Settings]:
    """The specs of a `ParticleModule`'s two functions, as far as its class takes them."""
    specs = {}
    for role in PARTICLE_ROLES:
        if role not in taken:
            continue
        if not (model[role] or {}).get("class_path"):
            raise ValueError(f"Set model.{role} to the import path of a function, such as my_problem.{role}.")
        specs[role] = _completed(role, model[role], "", {}) if role == "make_network" else _loss_function(model[role])
    return specs


def _loss_function(spec: Settings) -> Settings:
    """A class is called once, to make the function."""
    target = resolve(spec["class_path"])
    try:
        inspect.signature(target).bind_partial(**spec["init_args"])
    except TypeError as error:
        raise ValueError(f"model.losses: {spec['class_path']} {error}.") from None
    return spec if inspect.isclass(target) else spec | {"factory": True}


def _shipped_networks() -> dict[str, type]:
    homes = ("mtl_mwgrad.models.", "mtl_mwgrad.pretrained.")
    modules = {name: cls for name, cls in public_classes().items() if issubclass(cls, nn.Module)}
    return {name: cls for name, cls in modules.items() if cls.__module__.startswith(homes)}


def _full_path(name: str | None) -> str | None:
    if name == "Identity":
        return "torch.nn.Identity"
    return f"mtl_mwgrad.{name}" if str(name) in _shipped_networks() else name


def _completed(role: str, spec: Settings, default: str, from_data: Mapping[str, int]) -> Settings:
    path = str(spec.get("class_path") or default)
    shipped = _shipped_networks()
    if "." not in path:
        raise ValueError(
            f"There is no {role} {path}.{suggestion(path, shipped)} Choose {', '.join(shipped)}, "
            f"or give an import path such as my_models.make_{role.removeprefix('make_')}."
        )
    factory = resolve(path)
    if not callable(factory):
        raise ValueError(f"model.{role} must name a class or a function, and {path} is neither.")
    signature = inspect.signature(factory)
    parameters = signature.parameters
    arguments = {name: size for name, size in from_data.items() if name in parameters}
    if factory not in shipped.values():  # The defaults of a user's factory stand.
        arguments = {name: size for name, size in arguments.items() if parameters[name].default is signature.empty}
    arguments |= spec.get("init_args", {})
    try:
        signature.bind(**dict.fromkeys(parameters.keys() & _FROM_THE_MODEL) | arguments)
    except TypeError as error:
        raise ValueError(f"model.{role}: {path} {error}. It takes {', '.join(parameters)}.") from None
    return {"class_path": path, "init_args": arguments, "factory": True}
