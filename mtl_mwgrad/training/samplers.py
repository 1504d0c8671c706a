"""How a loader shares out its examples among the ranks."""

from collections.abc import Sized
from typing import Any

from torch.utils.data import DistributedSampler


def samplers(loader: Any) -> list[Any]:
    """The two places where a DataLoader may keep its sampler."""
    return [getattr(owner, "sampler", None) for owner in (loader, getattr(loader, "batch_sampler", None))]


def unpadded_size(loader: Any) -> int | None:
    """The number of this rank's examples, without the repeats that a DistributedSampler adds to even out the ranks.

    It is None for a loader without such a sampler.
    """
    for sampler in samplers(loader):
        if isinstance(sampler, DistributedSampler) and isinstance(sampler.dataset, Sized):
            return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
    return None
