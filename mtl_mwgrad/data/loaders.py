"""Loaders that build a whole batch with tensor operations: per-example Python is slower than the networks."""

import os
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.data.encoder import InputEncoder, RowOrigin
from mtl_mwgrad.files import require_local
from mtl_mwgrad.structures import map_tensors

#: The inputs, the targets by name and, where rows are weighed, the weights.
Batch = tuple[Any, ...]

#: An epoch's last batch is dropped if it is smaller: its batch statistics would be noise.
SMALLEST_BATCH = 8


def run_seed() -> int:
    """The seed that `seed_everything` was given. Without one it is 0, as in Lightning's own samplers."""
    return int(os.environ.get("PL_GLOBAL_SEED", 0))


def absolute(path: str | os.PathLike[str]) -> str:
    """A DataModule's path as it should keep it: a checkpoint records it, and is used from any working directory."""
    require_local(path)
    return os.path.abspath(os.path.expanduser(path))


def seeded(*position: int) -> torch.Generator:
    """A generator for a `position` such as (seed, epoch), independent of the generators for all other positions."""
    (seed,) = np.random.SeedSequence(position).generate_state(1)
    return torch.Generator().manual_seed(int(seed))


class Examples(Sequence):
    """A finished batch as the examples that torch's collate functions expect. Our loaders take the `batch` itself."""

    def __init__(self, batch: Batch, size: int) -> None:
        self.batch = batch
        self._rows = range(size)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        row = self._rows[index]
        if isinstance(row, range):  # the index was a slice
            return [self[each] for each in row]
        return map_tensors(lambda tensor: tensor[row], self.batch)


def as_tensors(inputs: Any, dtype: torch.dtype) -> Any:
    """`inputs` with a tensor for each NumPy array of numbers. Floats take `dtype`, as NumPy's default is float64."""

    def converted(array: np.ndarray) -> Tensor | np.ndarray:
        kind = array.dtype.kind
        if kind not in "biuf":
            return array
        native = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.tensor(native, dtype=dtype if kind == "f" else None)

    return map_tensors(converted, inputs, np.ndarray)


class BatchedDataset(Dataset):
    """A data set that is read a batch at a time. Example i of epoch e has the index e * len(self) + i."""

    #: Tells a model how these rows are encoded, if it is given only a loader and not their DataModule.
    origin: RowOrigin | None = None

    def __len__(self) -> int:
        raise NotImplementedError

    def batch(self, rows: Tensor, epoch: int) -> Batch:
        raise NotImplementedError

    def __getitems__(self, indices: list[int]) -> Examples:
        epoch = max(int(indices[0]), 0) // len(self)
        return Examples(self.batch(torch.tensor(indices) % len(self), epoch), len(indices))

    def __getitem__(self, index: int) -> Batch:
        row = range(len(self))[index]  # this resolves a negative index, and refuses one beyond the end
        return self.__getitems__([row])[0]


class TensorRows(BatchedDataset):
    """Rows whose inputs and targets are tensors already. With `weights`, a batch has those as its third item.

    With `places`, it consists of only those rows of the tensors. They are not copied, since the tensors may be mapped
    from a file that is larger than the memory.
    """

    def __init__(
        self, inputs: Tensor, targets: dict[str, Tensor], weights: Tensor | None = None, places: Tensor | None = None
    ) -> None:
        self._inputs = inputs
        self._targets = targets
        self._weights = weights
        self.places = places

    @property
    def inputs(self) -> Tensor:
        return self._own_rows(self._inputs)

    @property
    def targets(self) -> dict[str, Tensor]:
        return {name: self._own_rows(labels) for name, labels in self._targets.items()}

    @property
    def weights(self) -> Tensor | None:
        return None if self._weights is None else self._own_rows(self._weights)

    def __len__(self) -> int:
        return len(self._inputs if self.places is None else self.places)

    def batch(self, rows: Tensor, epoch: int) -> Batch:
        chosen = self.subset(rows)
        if self._weights is None:
            return chosen.inputs, chosen.targets
        return chosen.inputs, chosen.targets, chosen.weights

    def subset(self, rows: Tensor) -> "TensorRows":
        """The rows with these numbers, on the same tensors."""
        places = rows if self.places is None else self.places[rows]
        return TensorRows(self._inputs, self._targets, self._weights, places)

    def _own_rows(self, tensor: Tensor) -> Tensor:
        return tensor if self.places is None else tensor[self.places]


class EpochSampler(DistributedSampler):
    """Shuffles by seed and epoch. Together the ranks' batches are exactly the batch of a single process."""

    def __init__(self, dataset: BatchedDataset, batch_size: int, ranks: int, rank: int, seed: int) -> None:
        super().__init__(dataset, ranks, rank, seed=seed)
        self.size = len(dataset)
        #: The number of examples in an epoch, without a last batch that would be too small.
        self.used = self.size
        remainder = self.size % (batch_size * ranks)
        if remainder < max(SMALLEST_BATCH, 2 * ranks) and remainder < self.size:
            self.used -= remainder
        if self.used < ranks:
            raise ValueError(f"{self.size} training examples are too few for {ranks} devices. Use fewer devices.")

    def __len__(self) -> int:
        return len(range(self.rank, self.used, self.num_replicas))

    def __iter__(self) -> Iterator[int]:
        order = torch.randperm(self.size, generator=seeded(self.seed, self.epoch))
        indices = order[self.rank : self.used : self.num_replicas] + self.epoch * self.size
        for part in indices.split(2**16):  # a list of them all would take much memory
            yield from part.tolist()


class BatchedDataModule(LightningDataModule):
    """The base of the shipped DataModules. Each has `tasks`, an `encoder`, and a `dataset` per split."""

    #: Declares that the constructor in the same class body takes only plain values (numbers, text, lists and mappings)
    #: and keeps each as an attribute of the same name. Read it with `takes_plain_values`.
    plain_arguments: ClassVar[bool] = False

    def __init__(self, batch_size: int | None, num_workers: int | None) -> None:
        super().__init__()
        require_count(batch_size=batch_size)
        require_count(0, num_workers=num_workers)
        self.batch_size = batch_size
        self.num_workers = num_workers

    @property
    def encoder(self) -> InputEncoder:
        raise NotImplementedError

    @property
    def input_encoder(self) -> InputEncoder:
        return self.encoder

    def dataset(self, split: str) -> BatchedDataset:
        """`split` is train, val or test."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader:
        dataset = self.dataset("train")
        ranks = self.trainer.world_size if self.trainer else 1
        rank = self.trainer.global_rank if self.trainer else 0
        return self.loader(dataset, EpochSampler(dataset, self._batch_size(dataset), ranks, rank, run_seed()))

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        dataset = self.dataset("val")
        return self.loader(dataset) if len(dataset) else []

    def test_dataloader(self) -> DataLoader | list[DataLoader]:
        dataset = self.dataset("test")
        return self.loader(dataset) if len(dataset) else []

    def predict_dataloader(self) -> DataLoader | list[DataLoader]:
        return self.test_dataloader()

    def loader(self, dataset: BatchedDataset, sampler: EpochSampler | None = None) -> DataLoader:
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            dataset,
            batch_size=self._batch_size(dataset),  # by name, or Lightning cannot rebuild the loader
            sampler=sampler,
            num_workers=self._workers() if self.num_workers is None else self.num_workers,
            collate_fn=attrgetter("batch"),
            pin_memory=on_gpu,
        )

    def _workers(self) -> int:
        """The number of loader processes, where the user has left it open."""
        return 0

    def _batch_size(self, dataset: BatchedDataset) -> int:
        """Where the user has left the batch size open, even a small table gets some 16 steps per epoch."""
        return self.batch_size or min(max(len(dataset) // 16, SMALLEST_BATCH), 256)


def takes_plain_values(factory: object) -> bool:
    """Whether `factory` is a DataModule class whose constructor is declared to have `plain_arguments`.

    Such a class is called with its settings as they are written, and a checkpoint reads them back from its attributes.
    The declaration is inherited together with the constructor, so it does not cover a subclass that writes its own.
    """
    if not isinstance(factory, type) or not issubclass(factory, BatchedDataModule):
        return False
    declaring_class = next(base for base in factory.__mro__ if "plain_arguments" in vars(base))
    return factory.plain_arguments and factory.__init__ is vars(declaring_class).get("__init__")
