"""Stops a run at a loss that is not finite, without making every step wait for an accelerator."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from mtl_mwgrad.checks import quoted

#: An accelerator's losses are read at every so many steps. By default those update the weights, and wait anyway.
STEPS_PER_CHECK = 16


class FiniteLosses:
    """The losses are the same on all ranks, so the ranks stop together."""

    def __init__(self) -> None:
        self._names: Sequence[str] = ()
        self._unread: list[tuple[int, Tensor]] = []

    def note(self, names: Sequence[str], values: Tensor, step: int) -> None:
        self._names = names
        self._unread.append((step, values))
        if values.is_cpu or step % STEPS_PER_CHECK == 0:
            self.check()

    def check(self) -> None:
        """Call it before anything that the steps have changed is stored or scored. It names the earliest loss."""
        if not self._unread:
            return
        steps, values = zip(*self._unread, strict=True)
        are_finite = (values[0][None] if len(values) == 1 else torch.stack(values)).isfinite().tolist()
        for step, of_step in zip(steps, are_finite, strict=True):
            if not all(of_step):
                failed = compress(self._names, [not is_finite for is_finite in of_step])
                raise FloatingPointError(
                    f"The loss of the task {quoted(failed)} is not finite at step {step}. Check the inputs "
                    "for NaN, lower the learning rate, or set the trainer's gradient_clip_val."
                )
        self._unread = []
