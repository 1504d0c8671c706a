"""How a loader shares out its examples among the ranks."""

import warnings
from collections.abc import Callable, Sequence, Sized
from functools import partial
from typing import Any

from lightning.fabric.utilities.data import has_len
from lightning.pytorch import Trainer
from torch.utils.data import DistributedSampler

from mtl_mwgrad.training import lightning_internals

SHARD_IT = "Shard it by rank: Lightning gives an IterableDataset no DistributedSampler."


def samplers(loader: Any) -> list[Any]:
    """The two places where a DataLoader may keep its sampler."""
    return [getattr(owner, "sampler", None) for owner in (loader, getattr(loader, "batch_sampler", None))]


def is_shared_out(loader: object) -> bool:
    """Whether each rank is known to read rows of its own, by a DistributedSampler or by the data set's own word."""
    dataset = getattr(loader, "dataset", loader)
    return bool(_distributed_samplers(loader) or getattr(dataset, "shards_by_rank", False))


def dataset_name(loader: object) -> str:
    return type(getattr(loader, "dataset", loader)).__name__


def warn_of_unsharded_loaders(loaders: Sequence[object]) -> None:
    for loader in loaders:
        if not is_shared_out(loader):
            warnings.warn(
                f"Every rank may read the same training rows from {dataset_name(loader)}, so that all but one work "
                f"in vain. {SHARD_IT} Once it does, give it the attribute shards_by_rank = True.",
                stacklevel=1,
            )


def score_each_item_once(trainer: Trainer) -> None:
    """From now on, no loader for validation or testing mixes a repeated item into a batch of real ones."""
    process = trainer.strategy.process_dataloader
    is_done = isinstance(process, partial) and process.func is _unpadded
    if not is_done:
        lightning_internals.wrap_loaders(trainer, partial(_unpadded, trainer, process))


def real_batches(loader: Any) -> int | None:
    """The number of this rank's batches before the one that only evens out the ranks, if there is such a one."""
    if any(map(_is_padded, _distributed_samplers(loader))) and has_len(loader):
        return len(loader) - 1
    return None


def cover_all_rows(trainer: Trainer) -> None:
    """From now on, each DistributedSampler shares all its rows among this Trainer's ranks, whatever it was made for."""
    lightning_internals.wrap_loaders(trainer, partial(_shared_out, trainer, trainer.strategy.process_dataloader))


def _unpadded(trainer: Trainer, process: Callable[[Any], Any], loader: Any) -> Any:
    """A DistributedSampler repeats an item to even out the ranks. That item stays only if it makes a batch by itself.

    So all ranks run as many batches, and nobody has to know how many rows an item holds.
    """
    loader = process(loader)
    if not (trainer.evaluating or trainer.sanity_checking):
        return loader
    for sampler in _distributed_samplers(loader):
        if _is_padded(sampler) and has_len(loader):
            num_batches = len(loader)
            total_size = sampler.total_size
            sampler.num_samples -= 1
            sampler.total_size = _num_items(sampler)
            if len(loader) < num_batches:
                sampler.num_samples += 1
                sampler.total_size = total_size
    return loader


def _shared_out(trainer: Trainer, process: Callable[[Any], Any], loader: Any) -> Any:
    for sampler in _distributed_samplers(loader):
        sampler.num_replicas = trainer.world_size
        sampler.rank = trainer.global_rank
        sampler.drop_last = False
        sampler.num_samples = len(range(0, _num_items(sampler), trainer.world_size))
        sampler.total_size = sampler.num_samples * trainer.world_size
    return process(loader)


def _is_padded(sampler: DistributedSampler) -> bool:
    return len(sampler) > len(range(sampler.rank, _num_items(sampler), sampler.num_replicas))


def _num_items(sampler: DistributedSampler) -> int:
    assert isinstance(sampler.dataset, Sized)
    return len(sampler.dataset)


def _distributed_samplers(loader: object) -> list[DistributedSampler]:
    # A loader of ready-made batches may have a BatchSampler as its sampler.
    inner = getattr(getattr(loader, "sampler", None), "sampler", None)
    found = [sampler for sampler in [*samplers(loader), inner] if isinstance(sampler, DistributedSampler)]
    return [sampler for sampler in found if isinstance(sampler.dataset, Sized)]
