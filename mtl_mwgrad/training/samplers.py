"""How a loader shares out its examples among the ranks."""

import zlib
from collections.abc import Callable, Sequence, Sized
from functools import partial
from typing import Any

import torch
from lightning.fabric.utilities.data import has_len
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler

from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.training import lightning_internals

#: Of a longer row of a tensor, about this many numbers are compared.
COMPARED_NUMBERS = 256
SHARD_IT = "Shard it by rank: Lightning gives an IterableDataset no DistributedSampler."


def samplers(loader: Any) -> list[Any]:
    """The two places where a DataLoader may keep its sampler."""
    return [getattr(owner, "sampler", None) for owner in (loader, getattr(loader, "batch_sampler", None))]


def score_each_item_once(trainer: Trainer) -> None:
    """From now on, no loader for validation or testing mixes a repeated item into a batch of real ones."""
    process = trainer.strategy.process_dataloader
    if getattr(process, "func", None) is not _unpadded:
        lightning_internals.wrap_loaders(trainer, partial(_unpadded, trainer, process))


def _unpadded(trainer: Trainer, process: Callable[[Any], Any], loader: Any) -> Any:
    """A DistributedSampler repeats an item to even out the ranks. It stays only if it makes a batch by itself.

    So all ranks run as many batches, and nobody has to know how many rows an item holds.
    """
    loader = process(loader)
    for sampler in _distributed_samplers(loader) if trainer.evaluating or trainer.sanity_checking else ():
        if _is_padded(sampler) and has_len(loader):
            batches, total_size = len(loader), sampler.total_size
            sampler.num_samples -= 1
            sampler.total_size = len(sampler.dataset)
            if len(loader) < batches:
                sampler.num_samples += 1
                sampler.total_size = total_size
    return loader


def real_batches(loader: Any) -> int | None:
    """The number of this rank's batches before the one that only evens out the ranks, if there is such a one."""
    return len(loader) - 1 if any(map(_is_padded, _distributed_samplers(loader))) and has_len(loader) else None


def _is_padded(sampler: Any) -> bool:
    return len(sampler) > len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))


def cover_all_rows(trainer: Trainer) -> None:
    """From now on, each DistributedSampler shares all its rows among this Trainer's ranks, whatever it was made for."""
    lightning_internals.wrap_loaders(trainer, partial(_shared_out, trainer, trainer.strategy.process_dataloader))


def _shared_out(trainer: Trainer, process: Callable[[Any], Any], loader: Any) -> Any:
    for sampler in _distributed_samplers(loader):
        sampler.num_replicas, sampler.rank, sampler.drop_last = trainer.world_size, trainer.global_rank, False
        sampler.num_samples = len(range(0, len(sampler.dataset), trainer.world_size))
        sampler.total_size = sampler.num_samples * trainer.world_size
    return process(loader)


def _distributed_samplers(loader: Any) -> list[Any]:
    # A loader of ready-made batches may have a BatchSampler as its sampler.
    places = [*samplers(loader), getattr(getattr(loader, "sampler", None), "sampler", None)]
    found = [sampler for sampler in places if isinstance(sampler, DistributedSampler)]
    return [sampler for sampler in found if isinstance(sampler.dataset, Sized)]


class RepeatWatch:
    """Compares what the ranks read from the loaders that no DistributedSampler shares out, such as streams."""

    def __init__(self, loaders: Sequence[Any], ranks: Ranks, device: torch.device) -> None:
        self.loaders, self.ranks, self.device = loaders, ranks, device
        #: By the index of each loader that is still watched: the sum of its rows' hashes, which ignores their order.
        self.sums = {i: 0 for i, loader in enumerate(loaders) if ranks.size > 1 and not _distributed_samplers(loader)}

    def see(self, loader: int, part: Part) -> None:
        if loader in self.sums:
            self.sums[loader] += sum(_row_hashes(part))

    def repeated(self) -> dict[int, str]:
        """The loaders whose rows have been the same on all ranks so far, with their names. Every rank must call it."""
        if not self.sums:
            return {}
        own = torch.tensor(list(self.sums.values()), device=self.device)
        differs = self.ranks.sum((own * self.ranks.size != self.ranks.sum(own)).long()).tolist()
        found = {}
        for index, ranks_that_differ in zip(list(self.sums), differs, strict=True):
            if not ranks_that_differ and self.sums.pop(index):
                found[index] = type(getattr(self.loaders[index], "dataset", self.loaders[index])).__name__
        return found


def _row_hashes(part: Part) -> list[int]:
    inputs: Any = []
    map_tensors(inputs.append, part.inputs)
    targets = [labels for labels in part.targets.values() if isinstance(labels, Tensor) and labels.ndim]
    size, columns = len(targets[0]) if targets else 1, []
    if not any(_has_rows(tensor, size) for tensor in inputs):  # the labels alone could agree by chance
        inputs = [torch.arange(size) + zlib.crc32(repr(part.inputs).encode())]
    for tensor in inputs + targets:
        if _has_rows(tensor, size):
            rows = tensor.detach().reshape(size, -1)
            columns.append(rows[:, :: rows.shape[1] // COMPARED_NUMBERS + 1].cpu().double())
    return [zlib.crc32(row) for row in torch.cat(columns, 1).numpy()] if columns else []


def _has_rows(tensor: Tensor, size: int) -> bool:
    return (
        tensor.layout == torch.strided and not tensor.is_nested and tensor.shape[:1] == (size,) and tensor.numel() > 0
    )
