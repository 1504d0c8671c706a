"""How a loader shares out its examples among the ranks."""

from typing import Any

from torch.utils.data import DistributedSampler


def samplers(loader: Any) -> list[Any]:
    """The two places where a DataLoader may keep its sampler."""
    return [getattr(owner, "sampler", None) for owner in (loader, getattr(loader, "batch_sampler", None))]


def unpadded_size(loader: Any) -> int | None:
    """How many of this rank's examples are not the repeats that even out a DistributedSampler."""
    for sampler in samplers(loader):
        if isinstance(sampler, DistributedSampler):
            return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return None
