"""Rebuilding a model and its data from a checkpoint."""

import inspect
import os
from functools import partial
from typing import Any, NoReturn

import torch
from lightning.pytorch import LightningDataModule

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.specs import build, require_trusted
from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.training.module import MWGraDModule


def load(path: str | os.PathLike[str], *, trust: bool = False, **arguments: Any) -> MWGraDModule:
    """The trained model, on the CPU and in evaluation mode. It takes inputs as raw as its data's files.

    Args:
        path: A checkpoint.
        trust: Allow importing the modules that the checkpoint names, such as your own trunk's.
        arguments: Arguments of `MWGraDModule` that replace the stored ones, such as `trunk=make_trunk`.
    """
    return rebuild_model(checkpoint_format.read(path), trust=trust, **arguments)


def rebuild_model(
    checkpoint: dict[str, Any], cls: type[MWGraDModule] = MWGraDModule, trust: bool = False, **arguments: Any
) -> MWGraDModule:
    recipe = checkpoint["recipe"]
    for name, spec in recipe["model"].items():
        if name in arguments:
            continue
        try:
            arguments[name] = _built(name, spec, trust)
        except ValueError as error:
            if name not in ("optimizer", "lr_scheduler"):
                raise
            arguments[name] = partial(_refuse, str(error))  # only further training would miss it
    with torch.random.fork_rng(devices=[]):  # the initial values are overwritten: leave the caller's seed alone
        try:
            model = cls(**arguments)
        except TypeError as error:
            raise ValueError(f"The checkpoint's model cannot be built: {error}") from error
    model.ensemble.encoder = _built("encoder", recipe["encoder"], trust)
    model.to(checkpoint["state_dict"]["flow.weights"].dtype)
    load_state(model, checkpoint)
    return model.eval()


def load_state(model: MWGraDModule, checkpoint: dict[str, Any]) -> None:
    try:
        model.load_state_dict(checkpoint["state_dict"])
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:200]
        raise ValueError(f"The checkpoint does not fit the model ({detail}). Use its own trunk and tasks.") from None


def rebuild_data(checkpoint: dict[str, Any], overrides: dict[str, Any], trust: bool) -> LightningDataModule:
    """The DataModule that the model was trained on, with some of its arguments replaced."""
    spec = checkpoint["recipe"]["data"]
    if spec is None:
        raise ValueError(
            "This model was trained on plain DataLoaders, which a checkpoint does not hold. "
            "Evaluate it in Python: Trainer().test(load(path), loader)."
        )
    factory = _built("data", spec | {"factory": True} if "class_path" in spec else spec, trust)
    known = inspect.signature(factory.func).parameters
    for name in overrides.keys() - known:
        raise ValueError(f"{factory.func.__name__} has no --data.{name}.{suggestion(name, known)}")
    datamodule = factory(**overrides)
    if (state := checkpoint.get(type(datamodule).__qualname__)) is not None:
        datamodule.load_state_dict(state)
    return datamodule


def _built(name: str, spec: Any, trust: bool) -> Any:
    try:
        require_trusted(spec, trust)
    except ValueError as error:
        raise ValueError(f"The checkpoint's {name} was not loaded: {error}.") from None
    try:
        return build(spec)
    except TypeError as error:
        raise ValueError(f"The checkpoint's {name} cannot be built: {error}") from error


def _refuse(message: str, *args: Any) -> NoReturn:
    raise ValueError(message)
