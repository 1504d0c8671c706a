"""The DataModule of a table."""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from mtl_mwgrad.checks import require_choice, require_count, require_extra
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import BatchedDataModule, TensorRows, absolute
from mtl_mwgrad.data.tables.encoder import TableEncoder
from mtl_mwgrad.data.tables.text import column_key
from mtl_mwgrad.tasks.task import Task

KINDS = ("classification", "binary", "regression")


class _Contents(NamedTuple):
    inputs: Tensor
    targets: dict[str, Tensor]
    splits: np.ndarray | None  # per row; None if the file lacks the split column
    fingerprint: str


class TableDataModule(BatchedDataModule):
    """A CSV, TSV or Parquet file. What is fitted on its training rows goes into the checkpoint.

    Args:
        path: The file.
        targets: Per target column, its kind: classification, binary or regression.
        inputs: The input columns. By default all others.
        categorical: Columns to take as categories whatever they look like, such as postcodes.
        image_column: A column of image paths, relative to the file, to take as the only input.
        image_size: Side of the square that the images are resized to.
        image_channels: 1 for grey, 3 for colour.
        split_column: A column that says train, val or test. By default the rows are split at random.
        val_fraction: The share of the rows for validation in a random split.
        test_fraction: The share for testing.
        split_seed: Seeds the random split. It is apart from the run's seed, so that runs compare.
        encoding: The file's encoding, such as cp1250, if it is none of UTF-8, UTF-16 and Windows-1252.
        decimal: The decimal mark, if the file does not show it.
        missing_values: The spellings of a missing value, in place of the usual ones.
        batch_size: Examples per device and step. By default a 16th of the rows, from 8 to 256.
        num_workers: Loader processes.
    """

    def __init__(
        self,
        path: str,
        targets: dict[str, str],
        inputs: list[str] | None = None,
        categorical: list[str] | None = None,
        image_column: str | None = None,
        image_size: int = 64,
        image_channels: int = 3,
        split_column: str | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.2,
        split_seed: int = 0,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        missing_values: list[str | int] | None = None,
        batch_size: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers)
        require_extra("tables", "pandas", "pyarrow")
        self.path, self.targets, self.inputs, self.categorical = absolute(path), targets, inputs, categorical
        self.image_column, self.image_size, self.image_channels = image_column, image_size, image_channels
        self.split_column, self.split_seed = split_column, split_seed
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.encoding, self.decimal = encoding, decimal
        self.missing_values = None if missing_values is None else [str(word) for word in missing_values]
        self._fitted: dict[str, Any] = {}
        self._check_arguments()

    @property
    def tasks(self) -> dict[str, Task]:
        from mtl_mwgrad.data.tables.labels import make_task

        return {name: make_task(kind, self.state_dict()["targets"][name]) for name, kind in self.targets.items()}

    @property
    def encoder(self) -> TableEncoder | ImageEncoder:
        fitted = self.state_dict()["inputs"]
        if self.image_column is not None:
            return ImageEncoder(self.image_channels, self.image_size, self.image_column, **fitted)
        return TableEncoder(**fitted, missing_values=self.missing_values)

    def prepare_data(self) -> None:
        self._rows_of("all")

    def dataset(self, split: str) -> TensorRows:
        rows = torch.from_numpy(self._rows_of(split))
        inputs, targets, *_ = self._contents
        return TensorRows(inputs[rows], {name: labels[rows] for name, labels in targets.items()})

    def all_dataloader(self) -> DataLoader:
        return self.loader(self.dataset("all"))

    def state_dict(self) -> dict[str, Any]:
        if not self._fitted:
            self.prepare_data()
        return self._fitted

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict != self._fitted:
            self._fitted = state_dict
            self.__dict__.pop("_contents", None)

    def _rows_of(self, split: str) -> np.ndarray:
        contents = self._contents
        if split == "all":
            return np.ones(len(contents.inputs), bool)
        if contents.splits is None or (not self.split_column and contents.fingerprint != self._fitted["fingerprint"]):
            raise ValueError(
                f"{self.path} is not the table that the model was trained on, so its split would mix training rows "
                "into the others. Restore the file, or evaluate every row of it with `--split all`."
            )
        return contents.splits == split

    @cached_property
    def _contents(self) -> _Contents:
        """Reads the file, and fits on it unless a checkpoint has brought what was fitted."""
        from mtl_mwgrad.data.tables import inputs, labels
        from mtl_mwgrad.data.tables.reading import read_table

        wanted = [*self.targets, *(self.inputs or []), *(self.categorical or []), *filter(None, [self.image_column])]
        table = read_table(Path(self.path), wanted, self.encoding, self.decimal, self.missing_values)
        splits: np.ndarray | None = None
        if self.split_column is None:
            splits = labels.split_by_seed(len(table), self.val_fraction, self.test_fraction, self.split_seed)
        elif not self._fitted or column_key(self.split_column) in map(column_key, table.names):
            splits = labels.split_by_column(table, self.split_column)
        images = None
        if self.image_column is not None:
            images = inputs.read_images(table, self.image_column, self.image_channels, self.image_size)
        fitted = self._fitted or self._fit(table, images, np.asarray(splits == "train"))
        encoded = TableEncoder(**fitted["inputs"]).encode(table) if images is None else images
        targets = {
            name: labels.read_target(table, name, kind, fitted["targets"][name]) for name, kind in self.targets.items()
        }
        fingerprint = _fingerprint([encoded, *targets.values()])
        self._fitted = {"fingerprint": fingerprint} | fitted
        return _Contents(encoded, targets, splits, fingerprint)

    def _fit(self, table: Any, images: Tensor | None, train: np.ndarray) -> dict[str, Any]:
        from mtl_mwgrad.data.tables import inputs, labels

        if train.sum() < 2:
            raise ValueError(f"{self.path} has {train.sum()} training rows. Add rows, or change the split.")
        declared = [column_key(name) for name in self.categorical or []]
        targets = {
            name: labels.fit_target(table, name, kind, train, column_key(name) in declared)
            for name, kind in self.targets.items()
        }
        if images is not None:
            return {"targets": targets, "inputs": inputs.fit_pixels(images, train)}
        names = self.inputs or inputs.default_inputs(table, [*self.targets, self.split_column or ""])
        return {"targets": targets, "inputs": inputs.fit_columns(table, names, declared, train)}

    def _check_arguments(self) -> None:
        if not self.targets:
            raise ValueError("targets must name at least one column and its kind, as in {price: regression}.")
        for name, kind in self.targets.items():
            require_choice(f"The kind of the target {name!r}", kind, KINDS)
        if self.inputs is not None and (self.image_column is not None or not self.inputs):
            raise ValueError("Give either `inputs` with at least one column, or `image_column`, or neither.")
        roles = [*self.targets, *(self.inputs or []), *filter(None, [self.image_column, self.split_column])]
        keys = [column_key(name) for name in roles]
        for name in (name for name in roles if keys.count(column_key(name)) > 1):
            raise ValueError(f"The column {name!r} is named twice among targets, inputs and split. Give it one role.")
        if not (min(self.val_fraction, self.test_fraction) >= 0 and self.val_fraction + self.test_fraction < 1):
            raise ValueError("val_fraction and test_fraction must be at least 0, and sum to less than 1.")
        require_choice("decimal", self.decimal or ".", (".", ","))
        require_count(0, split_seed=self.split_seed)


def _fingerprint(tensors: list[Tensor]) -> str:
    """Of the values, so that saving the file in another style does not change it."""
    digest = hashlib.sha256()
    for tensor in tensors:
        values = tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()
