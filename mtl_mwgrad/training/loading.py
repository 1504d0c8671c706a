"""Opening a checkpoint as a model, and as the data that the model was trained on."""

import inspect
import os
from typing import Any

from lightning.pytorch import LightningDataModule

from mtl_mwgrad.checkpoints import Checkpoint, Spec, checkpoint_format
from mtl_mwgrad.checkpoints.argument_types import shipped_module
from mtl_mwgrad.checkpoints.data_settings import is_left_out
from mtl_mwgrad.checkpoints.restoring import built, rebuild_model
from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.checks import quoted, suggestion
from mtl_mwgrad.data.loaders import takes_plain_values

_IN_PYTHON = "in Python: Trainer().test(load(path), datamodule)."


def load(path: str | os.PathLike[str], *, trust: bool = False, strict: bool = True, **arguments: Any) -> Any:
    """Open a checkpoint, or a file from `model.save`, as a model on the CPU and in evaluation mode.

    It is an `MWGraDModule` or a `ParticleModule`, whichever was stored. The former takes its inputs as raw as its
    data's files held them.

    Args:
        path: A checkpoint's path, or its URL, such as `s3://bucket/best.ckpt`.
        trust: Allow importing the modules that the checkpoint names, such as your own trunk's or subclass's.
        strict: Pass False to fine-tune on other `tasks`. Only the heads whose name and classes match are then kept.
        **arguments: Arguments of the module that replace the stored ones, such as `trunk=make_trunk`, or an
            `input_encoder`.
    """
    return model_in(checkpoint_format.read(path, trust), strict=strict, **arguments)


def model_in(checkpoint: Checkpoint, map_location: Any = None, **arguments: Any) -> Any:
    """The model of a checkpoint that has been read."""
    arguments.pop("weights_only", None)  # Lightning's loader takes this argument, and here it is always on
    module = shipped_module(checkpoint["recipe"])
    model: Any = rebuild_model(checkpoint, module, module, **arguments)
    return model.to(map_location or "cpu")


def data_in(checkpoint: Checkpoint, overrides: dict[str, Spec]) -> LightningDataModule:
    """The DataModule that the checkpoint's model was trained on. `overrides` replace some of its arguments."""
    spec = checkpoint["recipe"]["data"]
    _require_described(spec)
    kept = {name: value for name, value in spec.get("init_args", {}).items() if name not in overrides}
    _require_none_left_out(kept)
    factory = built("data", spec | {"init_args": kept, "factory": True})
    known = inspect.signature(factory.func).parameters
    for name in overrides:
        if name not in known:
            raise ValueError(f"{factory.func.__name__} has no --data.{name}.{suggestion(name, known)}")
    if not takes_plain_values(factory.func):
        overrides = build(overrides)
    datamodule = factory(**overrides)
    state = checkpoint.get(type(datamodule).__qualname__)  # where Lightning keeps a DataModule's state
    if state is not None:
        datamodule.load_state_dict(state)
    return datamodule


def _require_described(spec: Spec) -> None:
    if spec is None:
        raise ValueError(
            "This file does not know its data, as after a fit on plain DataLoaders. "
            "Evaluate it in Python: Trainer().test(load(path), loader)."
        )
    if "class_path" not in spec:
        raise ValueError(
            f"The checkpoint does not know how its {spec.get('unsaved')} was made. That takes an importable class "
            f"that keeps its arguments as attributes or hyperparameters. Evaluate {_IN_PYTHON}"
        )


def _require_none_left_out(arguments: dict[str, Spec]) -> None:
    left_out = [name for name, value in arguments.items() if is_left_out(value)]
    if left_out:
        flags = " and ".join(f"--data.{name}" for name in left_out)
        raise ValueError(
            f"A checkpoint holds only small settings, so this one lacks its DataModule's {quoted(left_out)}. Give "
            f"{flags}, or evaluate {_IN_PYTHON}"
        )
