"""Randomness that is the same on every rank and after resuming."""

import torch
from torch import Tensor, nn


class SeedSequence(nn.Module):
    """A stream of seeds whose position goes into checkpoints. It lives on the host: reading it costs no copy."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.position = seed * 1_000_003 % 2**62

    def forward(self) -> int:
        self.position += 1
        return self.position

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.position)

    def set_extra_state(self, state: Tensor) -> None:
        self.position = int(state)
