"""Collective operations that do nothing in a single process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


@dataclass(frozen=True)
class Ranks:
    """The processes that share each batch."""

    size: int = 1

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    def sum_all(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The `sum` of each, in one message."""
        if self.size == 1:
            return list(tensors)
        totals = self.sum(torch.cat([tensor.flatten() for tensor in tensors])).split([own.numel() for own in tensors])
        return [total.view(tensor.shape).to(tensor.dtype) for total, tensor in zip(totals, tensors, strict=True)]

    def gather(self, value: Value) -> list[Value]:
        """Each rank's `value`, which may be any object that can be pickled."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def mean(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        return self.sum(tensor).div_(self.size)
