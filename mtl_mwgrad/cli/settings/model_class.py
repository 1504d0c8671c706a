"""The model's class, which `model.class_path` may name. Its `init_args` are the same as the flat form's keys."""

import inspect
import os
from functools import cache
from itertools import pairwise
from typing import Any

from jsonargparse import ArgumentParser

from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.cli.settings.flags import take_flags
from mtl_mwgrad.training.module import MWGraDModule


def model_class(path: str | None) -> Any:
    cls = MWGraDModule if path in (None, "MWGraDModule") else resolve(str(path))
    if not (inspect.isclass(cls) and issubclass(cls, MWGraDModule)):
        raise ValueError(f"model.class_path must name a subclass of MWGraDModule, and {path} is none.")
    return cls


def take_model_class(configs: list[dict[str, Any]], flags: list[str]) -> tuple[Any, list[str]]:
    """The class that is named last, and the flags in the flat form. The `configs` are made flat in place."""
    path = None
    for model in (config["model"] for config in configs if "model" in config):
        path = model.pop("class_path", path)
        for key in ("init_args", "dict_kwargs"):
            if not isinstance(arguments := model.pop(key, None) or {}, dict):
                raise ValueError(f"model.{key} must hold `key: value` lines, and is {arguments!r}.")
            model |= arguments
    flags = [flag.replace("--model.init_args.", "--model.", 1) if flag.startswith("--") else flag for flag in flags]
    named, flags = take_flags(flags, "--model.class_path")
    for place, (flag, value) in reversed(list(enumerate(pairwise(flags)))):  # `--model` may also give a file
        if flag == "--model" and value.replace(".", "_").isidentifier() and not os.path.exists(value):
            named.insert(0, (flag, value))
            del flags[place : place + 2]
    return model_class(named[-1][1] if named else path), flags


@cache
def model_arguments(cls: type) -> dict[str, Any]:
    """The defaults of what the class takes, including the keywords that it passes on to its base."""
    names = ArgumentParser().add_class_arguments(cls, fail_untyped=False, as_group=False, sub_configs=False)
    constructors = (vars(base)["__init__"] for base in reversed(cls.__mro__) if "__init__" in vars(base))
    defaults = {p.name: p.default for made in constructors for p in inspect.signature(made).parameters.values()}
    return {name: defaults.get(name) for name in names}
