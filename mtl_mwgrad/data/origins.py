"""Which rows of a table a loader reads, when it reaches a model without its DataModule."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler

from mtl_mwgrad.data.encoder import AdaptingData, encoders
from mtl_mwgrad.data.loaders import BatchedDataset, sources
from mtl_mwgrad.models.ensemble import Ensemble


def data_to_meet(datamodule: Any, loaders: Iterable[Any]) -> list[Any]:
    return sources(datamodule, loaders)


def show_training_data(ensemble: Ensemble, datamodule: Any, loaders: Iterable[Any], is_resumed: bool) -> None:
    origins = [] if isinstance(datamodule, AdaptingData) else origins_of_rows(loaders)
    for data in [*sources(datamodule, []), *origins]:
        for encoder in encoders(ensemble):
            encoder.begin_fit(data, ensemble, is_resumed)


def require_untrained(ensemble: Ensemble, loaders: Iterable[Any]) -> None:
    for origin in origins_of_rows(loaders):
        origin.require_untrained(ensemble)


def origins_of_rows(loaders: Iterable[Any]) -> list[Any]:
    """The `origin` of each data set, narrowed to the rows that the `loaders` take from it."""
    return [origin for loader in loaders for origin in _origins(loader, None)]


def _origins(part: Any, places: np.ndarray | None) -> Iterator[Any]:
    """`places` is None for all of the part's rows."""
    if isinstance(part, DataLoader):
        chosen = part.sampler.indices if isinstance(part.sampler, SubsetRandomSampler) else part.sampler
        is_listed = isinstance(chosen, list | tuple | range | np.ndarray) or chosen is not part.sampler
        yield from _origins(part.dataset, np.asarray(chosen).astype(int) if is_listed else None)
    elif isinstance(part, Subset):
        indices = np.asarray(part.indices).astype(int)
        yield from _origins(part.dataset, indices if places is None else indices[places])
    elif isinstance(part, ConcatDataset):
        starts = [0, *part.cumulative_sizes]
        for dataset, start, end in zip(part.datasets, starts, part.cumulative_sizes, strict=False):
            yield from _origins(dataset, None if places is None else places[(start <= places) & (places < end)] - start)
    elif isinstance(part, BatchedDataset) and part.origin:
        yield part.origin if places is None else part.origin.subset(places)
