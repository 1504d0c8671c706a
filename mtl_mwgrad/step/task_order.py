"""Reordering values between the model's order of the tasks and their order group by group."""

import torch
from torch import Tensor


class TaskOrder:
    """`groups` holds each group's positions among the tasks."""

    def __init__(self, groups: list[list[int]], device: torch.device) -> None:
        self.groups = groups
        self.sizes, self.order = [len(group) for group in groups], [place for group in groups for place in group]
        self.inverse = sorted(range(len(self.order)), key=self.order.__getitem__)
        in_order = self.order == sorted(self.order)
        self._indices = None if in_order else torch.tensor([self.order, self.inverse]).to(device)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Values (..., K) by task as values (..., k) for each group."""
        if len(self.sizes) == 1:
            return (values,)
        return (values if self._indices is None else values.index_select(-1, self._indices[0])).split(self.sizes, -1)

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of `split`."""
        values = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        return values if self._indices is None else values.index_select(-1, self._indices[1])
