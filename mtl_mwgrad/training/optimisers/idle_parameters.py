"""Keeping weight decay off the parameters that no loss has reached, such as a network's under `no_grad`."""

from itertools import compress

import torch
from torch import nn
from torch.optim import Optimizer


class IdleParameters:
    """The parameters that no loss has reached yet.

    The step gives them a gradient of zeros, because DDP needs one. An optimiser would then decay them, whereas in
    plain torch they have no gradient and are skipped.
    """

    def __init__(self, at_first_batch: list[nn.Parameter]) -> None:
        self._idle = at_first_batch

    def withhold(self, optimizer: Optimizer) -> None:
        """Call it before each optimiser step. A parameter stops being idle with its first gradient."""
        gradients = {own: own.grad for own in self._idle if own.grad is not None and not optimizer.state.get(own)}
        are_zero = [~gradient.any() for gradient in gradients.values()]
        self._idle = list(compress(gradients, torch.stack(are_zero).tolist())) if are_zero else []
        for parameter in self._idle:
            parameter.grad = None
