"""What a model meets of its data: the DataModule, or else the origins of the rows that its bare loaders read."""

from collections.abc import Iterable, Iterator

import numpy as np
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler

from mtl_mwgrad.data.encoder import AdaptingData, RowOrigin, encoder_of
from mtl_mwgrad.data.loaders import BatchedDataset
from mtl_mwgrad.models.ensemble import Ensemble


def data_to_meet(datamodule: object, loaders: Iterable[object]) -> list[object]:
    """The DataModule, if there is one, and the origin of each data set that has come without its own."""
    found = [] if datamodule is None else [datamodule]
    if not isinstance(datamodule, AdaptingData):
        for loader in loaders:
            found += _whole_origins(loader)
    return found


def show_training_data(ensemble: Ensemble, datamodule: object, loaders: Iterable[object], is_resumed: bool) -> None:
    """Tell the model's encoder what it is about to be trained on."""
    encoder = encoder_of(ensemble)
    if encoder is None:
        return
    if datamodule is not None:
        encoder.begin_fit(datamodule, ensemble, is_resumed=is_resumed)
    if not isinstance(datamodule, AdaptingData):
        for origin in _origins_of_rows(loaders):
            encoder.begin_fit(origin, ensemble, is_resumed=is_resumed)


def require_untrained(ensemble: Ensemble, loaders: Iterable[object]) -> None:
    """Refuse a test on loaders that read rows which the model has trained on."""
    for origin in _origins_of_rows(loaders):
        origin.require_untrained(ensemble)


def _origins_of_rows(loaders: Iterable[object]) -> list[RowOrigin]:
    """The origin of each data set, narrowed to the rows that the `loaders` take from it."""
    return [origin for loader in loaders for origin in _narrowed_origins(loader, None)]


def _whole_origins(part: object) -> Iterator[RowOrigin]:
    """`part` is a loader or a data set. This is asked for each batch, so it does not look at the rows."""
    if isinstance(part, DataLoader | Subset):
        yield from _whole_origins(part.dataset)
    elif isinstance(part, ConcatDataset):
        for dataset in part.datasets:
            yield from _whole_origins(dataset)
    elif isinstance(part, BatchedDataset) and part.origin is not None:
        yield part.origin


def _narrowed_origins(part: object, places: np.ndarray | None) -> Iterator[RowOrigin]:
    """`part` is a loader or a data set, of which the rows at the `places` are read, or all if those are None."""
    if isinstance(part, DataLoader):
        yield from _narrowed_origins(part.dataset, _sampled_places(part.sampler))
    elif isinstance(part, Subset):
        indices = np.asarray(part.indices).astype(int)
        yield from _narrowed_origins(part.dataset, indices if places is None else indices[places])
    elif isinstance(part, ConcatDataset):
        start = 0
        for dataset, end in zip(part.datasets, part.cumulative_sizes, strict=True):
            own = None if places is None else places[(start <= places) & (places < end)] - start
            yield from _narrowed_origins(dataset, own)
            start = end
    elif isinstance(part, BatchedDataset) and part.origin is not None:
        yield part.origin if places is None else part.origin.subset(places)


def _sampled_places(sampler: object) -> np.ndarray | None:
    """The rows that a sampler lists. Any other kind of sampler is taken to read them all."""
    if isinstance(sampler, SubsetRandomSampler):
        return np.asarray(sampler.indices).astype(int)
    if isinstance(sampler, list | tuple | range | np.ndarray):
        return np.asarray(sampler).astype(int)
    return None
