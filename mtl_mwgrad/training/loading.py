"""`load`."""

import os
from typing import Any

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.restoring import rebuild_model
from mtl_mwgrad.training.module import MWGraDModule


def load(path: str | os.PathLike[str], *, trust: bool = False, strict: bool = True, **arguments: Any) -> MWGraDModule:
    """The trained model, on the CPU and in evaluation mode. It takes inputs as raw as its data's files.

    Args:
        path: A checkpoint's path, or its URL, such as `s3://bucket/best.ckpt`.
        trust: Allow importing the modules that the checkpoint names, such as your own trunk's or subclass's.
        strict: False is for fine-tuning on other `tasks`: only heads whose name and classes match are kept.
        arguments: Arguments of `MWGraDModule` that replace the stored ones, such as `trunk=make_trunk`, or an
            `input_encoder`.
    """
    return model_in(checkpoint_format.read(path, trust), strict=strict, **arguments)


def model_in(checkpoint: dict[str, Any], map_location: Any = None, **arguments: Any) -> MWGraDModule:
    arguments.pop("weights_only", None)  # always on
    model = rebuild_model(checkpoint, MWGraDModule, MWGraDModule, **arguments)
    return model.to(map_location or "cpu")
