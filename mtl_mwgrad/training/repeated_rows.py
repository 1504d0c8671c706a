"""Finds the loaders from which every rank reads the same rows, so that a figure can count each row once.

A stream that shards itself and one that does not look alike from outside, and to assume either would falsify the
figures of the other. So unless a data set declares `shards_by_rank`, the ranks compare a checksum of its rows.
"""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training.samplers import dataset_name, is_shared_out

#: Of a longer row of a tensor, about this many numbers go into the checksum.
COMPARED_NUMBERS = 256


class RowChecksums:
    """One for each loader that may not be shared out. It ignores the order of the rows."""

    def __init__(self, loaders: Sequence[object], ranks: Ranks, device: torch.device) -> None:
        self._loaders = loaders
        self._ranks = ranks
        self._device = device
        self._sums = {index: 0 for index, loader in enumerate(loaders) if ranks.size > 1 and not is_shared_out(loader)}

    def see(self, loader: int, part: Part) -> None:
        if loader in self._sums:
            self._sums[loader] += _checksum(part)

    def repeated(self) -> list[str]:
        """The name of each loader whose rows were the same on all ranks. Every rank must call it."""
        if not self._sums:
            return []
        own = torch.tensor(list(self._sums.values()), device=self._device)
        differs_from_mean = own * self._ranks.size != self._ranks.sum(own)
        ranks_that_differ = self._ranks.sum(differs_from_mean.long()).tolist()
        return [
            dataset_name(self._loaders[index])
            for (index, checksum), differing in zip(self._sums.items(), ranks_that_differ, strict=True)
            if checksum and not differing
        ]


def _checksum(part: Part) -> int:
    targets = [labels for labels in part.targets.values() if isinstance(labels, Tensor) and labels.ndim]
    num_rows = len(targets[0]) if targets else 1
    inputs = [tensor for tensor in tensors_in(part.inputs) if _has_rows(tensor, num_rows)]
    if not inputs:  # they may be texts, and the labels alone could agree by chance
        inputs = [torch.arange(num_rows) + zlib.crc32(repr(part.inputs).encode())]
    columns = [_some_columns(tensor) for tensor in inputs + targets if _has_rows(tensor, num_rows)]
    if not columns:
        return 0
    return sum(zlib.crc32(row) for row in torch.cat(columns, 1).numpy())


def _some_columns(tensor: Tensor) -> Tensor:
    rows = tensor.detach().reshape(len(tensor), -1)
    return rows[:, :: rows.shape[1] // COMPARED_NUMBERS + 1].cpu().double()


def _has_rows(tensor: Tensor, num_rows: int) -> bool:
    is_plain = tensor.layout == torch.strided and not tensor.is_nested
    return is_plain and tensor.shape[:1] == (num_rows,) and tensor.numel() > 0
