"""Checks on what goes into a step and what comes out of it."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from mtl_mwgrad.tasks.task import Task


def check_batch(batch: Any, tasks: Mapping[str, Task]) -> None:
    """Meant for a batch still on the host, where looking at its labels stalls no device."""
    if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Mapping)):
        raise ValueError(f"A batch must be (inputs, {{task name: targets}}), with the names {list(tasks)}.")
    for name, task in tasks.items():
        targets = batch[1].get(name)
        if not isinstance(targets, Tensor) or targets.ndim == 0:
            raise ValueError(
                f"The batch has no tensor of targets for the task {name!r}; its names are {list(batch[1])}. "
                "Give every task a tensor, with NaN or -100 for missing labels."
            )
        if isinstance(batch[0], Tensor) and len(targets) != len(batch[0]):
            raise ValueError(f"The batch has {len(batch[0])} inputs but {len(targets)} targets for {name!r}.")
        try:
            task.check_labels(targets[task.labelled(targets)])
        except ValueError as error:
            raise ValueError(f"The targets of the task {name!r} are wrong: {error}.") from None


def require_finite(losses: Tensor, names: list[str], step: int) -> None:
    """`losses` (K,) is the same on all ranks, so they stop together."""
    if losses.isfinite().all():
        return
    failed = ", ".join(repr(name) for name, ok in zip(names, losses.isfinite().tolist(), strict=True) if not ok)
    raise FloatingPointError(
        f"The loss of the task {failed} is not finite at step {step}. Check the inputs for NaN, lower the "
        "learning rate, or set the trainer's gradient_clip_val."
    )
