"""`load`."""

import os
from typing import Any

from mtl_mwgrad.training.module import MWGraDModule


def load(path: str | os.PathLike[str], *, trust: bool = False, strict: bool = True, **arguments: Any) -> MWGraDModule:
    """The trained model, on the CPU and in evaluation mode. It takes inputs as raw as its data's files.

    Args:
        path: A checkpoint.
        trust: Allow importing the modules that the checkpoint names, such as your own trunk's.
        strict: False is for fine-tuning on other `tasks`: only heads whose name and classes match are kept.
        arguments: Arguments of `MWGraDModule` that replace the stored ones, such as `trunk=make_trunk`.
    """
    return MWGraDModule.load_from_checkpoint(path, trust=trust, strict=strict, **arguments)
