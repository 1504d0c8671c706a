"""Where a batch stands in a run."""

from typing import NamedTuple

from torch import Tensor


class Position(NamedTuple):
    """An optimiser step may accumulate several batches. By default a batch makes a step by itself."""

    step: int = 0  # the number of optimiser steps that are done
    starts_step: bool = True
    ends_step: bool = True
    is_reported: bool = False  # whether the figures of an update of the weights will be shown
    loss_scale: Tensor | None = None  # keeps float16 gradients from underflowing
    epoch: int = 0
