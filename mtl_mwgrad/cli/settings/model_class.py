"""The model's class, which `model.class_path` may name."""

import inspect
import os
from functools import cache

from jsonargparse import ArgumentParser

from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.cli.settings.config_files import Settings
from mtl_mwgrad.cli.settings.flags import take_flags
from mtl_mwgrad.cli.settings.public_classes import constructor_defaults
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.particle_module import ParticleModule

SHIPPED: dict[str, type[MethodModule]] = {"MWGraDModule": MWGraDModule, "ParticleModule": ParticleModule}


def model_class(path: str | None) -> type[MethodModule]:
    cls = MWGraDModule if path is None else SHIPPED.get(str(path)) or resolve(str(path))
    if not (inspect.isclass(cls) and issubclass(cls, MWGraDModule | ParticleModule)):
        raise ValueError(
            f"model.class_path must name MWGraDModule, ParticleModule or a subclass of one, and {path} is none."
        )
    return cls


def class_path(cls: type) -> str:
    return f"mtl_mwgrad.{cls.__name__}" if cls in SHIPPED.values() else f"{cls.__module__}.{cls.__qualname__}"


def take_model_class(configs: list[Settings], flags: list[str]) -> tuple[type[MethodModule], list[str]]:
    """The class that is named last, and the flags that name none. The `configs` lose their `model.class_path`."""
    path = None
    for config in configs:
        path = config.get("model", {}).pop("class_path", path)
    flags = list(flags)
    for place, flag in enumerate(flags[:-1]):
        if flag == "--model" and _is_import_path(flags[place + 1]):  # Otherwise it gives a file or YAML.
            flags[place] = "--model.class_path"
    named, flags = take_flags(flags, "--model.class_path")
    if named:
        _, path = named[-1]
    return model_class(path), flags


def _is_import_path(text: str) -> bool:
    return text.replace(".", "_").isidentifier() and not os.path.exists(text)


@cache
def model_arguments(cls: type) -> dict[str, object]:
    """The defaults of what the class takes, including the keywords that it passes on to its base."""
    names = ArgumentParser().add_class_arguments(cls, fail_untyped=False, as_group=False, sub_configs=False)
    defaults = constructor_defaults(cls)
    return {name: defaults.get(name) for name in names}
