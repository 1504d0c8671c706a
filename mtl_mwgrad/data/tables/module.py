"""The DataModule of a table."""

import inspect
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

from mtl_mwgrad.checks import listed, require_choice, require_count, require_extra
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import BatchedDataModule, TensorRows, absolute
from mtl_mwgrad.data.reading.names import column_name, is_pattern, matching
from mtl_mwgrad.data.tables.encoder import TableEncoder
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    import pandas as pd

    from mtl_mwgrad.data.tables.contents import Contents

    Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
else:
    Source = str  # what the command line can give; pandas may be absent

KINDS = ("classification", "binary", "regression")


class InMemoryTable:
    """Holds a DataFrame out of sight of checkpoints, which store every argument that they can describe."""

    def __init__(self, rows: "pd.DataFrame") -> None:
        import pandas as pd

        if not isinstance(rows, pd.DataFrame):
            raise ValueError(f"path must be a file's path or a pandas DataFrame, not a {type(rows).__name__}.")
        self.frame = rows.copy()  # it is read later, and perhaps twice

    def __str__(self) -> str:
        return "This DataFrame"


class TableDataModule(BatchedDataModule):
    """A CSV, TSV, Parquet or .xlsx file, or a DataFrame. What is fitted on its training rows goes into the checkpoint.

    Args:
        path: The file, which may be compressed. In Python also a DataFrame.
        targets: Per target column, or pattern such as NR-*, its kind: classification, binary or regression.
        inputs: The input columns or patterns. By default all others.
        categorical: Columns or patterns to take as categories whatever they look like, such as postcodes.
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
        ignore: Columns or patterns to leave out, such as identifiers.
        stratify: Give each part of a random split its share of every class.
        group_column: A column, such as a patient or a site, whose rows stay in one part of the split.
    """

    def __init__(
        self,
        path: Source,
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
        ignore: list[str] | None = None,
        stratify: bool = True,
        group_column: str | None = None,
    ) -> None:
        super().__init__(batch_size, num_workers)
        require_extra("tables", "pandas", "pyarrow")
        self.path = absolute(path) if isinstance(path, str | os.PathLike) else InMemoryTable(path)
        self.targets, self.inputs, self.categorical, self.ignore = targets, inputs, categorical, ignore
        self.stratify, self.group_column = stratify, group_column
        self.image_column, self.image_size, self.image_channels = image_column, image_size, image_channels
        self.split_column, self.split_seed = split_column, split_seed
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.encoding, self.decimal = encoding, decimal
        self.missing_values = None if missing_values is None else [str(word) for word in missing_values]
        self.scales_to_gaps = (
            True  # a column's scale is at least the gap between its values; format 1 had no such floor
        )
        self._fitted: dict[str, Any] = {}
        self._restored = False  # `_fitted` is a checkpoint's, so the file may have changed since
        self._adopted: dict[str, Any] = {"targets": {}}
        self._contents: Contents | None = None
        self._check_arguments()

    @property
    def source(self) -> "Path | pd.DataFrame":
        return self.path.frame if isinstance(self.path, InMemoryTable) else Path(self.path)

    @property
    def tasks(self) -> dict[str, Task]:
        from mtl_mwgrad.data.tables.labels import make_task

        fitted, priors = self.state_dict()["targets"], self.state_dict().get("priors", {})
        return {name: make_task(kind, fitted[name], priors.get(name)) for name, kind in self._kinds().items()}

    @property
    def encoder(self) -> TableEncoder | ImageEncoder:
        return self.make_encoder(self.state_dict()["inputs"])

    def make_encoder(self, fitted: dict[str, Any]) -> Any:
        """What is `fitted` or adopted wins over this module's own arguments."""
        own: dict[str, Any] = {"missing_values": self.missing_values}
        if self.image_column is None:
            return TableEncoder(**own | fitted)
        own = {"channels": self.image_channels, "size": self.image_size, "column": self.image_column}
        return ImageEncoder(**own | fitted)

    def adopt(self, encoder: nn.Module | None, tasks: Mapping[str, Task]) -> None:
        """From now on, encode the rows as a model does: by its `encoder`, and by the classes of its `tasks`.

        Targets that are not in `tasks` are fitted as usual, and so are the inputs without an `encoder`.
        """
        from mtl_mwgrad.data.tables.labels import fits, settled_by

        fitted = self._fitted.get("targets", {})
        targets = {name: settled_by(task, fitted.get(name)) for name, task in tasks.items()}
        inputs = {} if encoder is None else {"inputs": self._arguments_of(encoder)}
        state = self._fitted
        if state:
            taken = {name: targets[name] for name, kind in self._kinds().items() if fits(kind, targets.get(name))}
            # As text, because dicts are equal in any order, and the columns' order is that of the features.
            same_inputs = not inputs or repr(inputs["inputs"]) == repr(self._arguments_of(self.encoder))
            if same_inputs and fitted | taken == fitted:
                return
            state = state | inputs | {"targets": fitted | taken}
        if not self._restored:
            self._adopted, self._fitted, self._contents = {"targets": targets} | inputs, {}, None
            return
        # The fingerprint is of encoded values. Only the file that matches the old one may get the new one.
        is_unchanged = self._read().state["fingerprint"] == state["fingerprint"]
        self._fitted, self._contents = state, None
        if is_unchanged:
            state["fingerprint"] = self._read().state["fingerprint"]

    def unstratify(self, scales_to_gaps: bool) -> None:
        """For a model that was trained on an unstratified split: another would test it on its training rows."""
        if self.stratify and not self._restored:
            self.stratify, self.scales_to_gaps, self._fitted, self._contents = False, scales_to_gaps, {}, None

    def prepare_data(self) -> None:
        # A Trainer calls this before its model can ask for `adopt`, and a table to test on need not be fit to train on.
        if self.trainer is None:
            self._read()

    def dataset(self, split: str) -> TensorRows:
        inputs, targets, *_ = self._read()
        rows = torch.from_numpy(np.flatnonzero(self._rows_of(split)))
        return TensorRows(inputs[rows], {name: labels[rows] for name, labels in targets.items()})

    def all_dataloader(self) -> DataLoader:
        return self.loader(self.dataset("all"))

    def state_dict(self) -> dict[str, Any]:
        return self._fitted or self._read().state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict != self._fitted:
            self._fitted, self._contents = state_dict, None
        self._restored = bool(state_dict)

    def _rows_of(self, split: str) -> np.ndarray:
        contents = self._read()
        if split == "all":
            return np.ones(len(contents.inputs), bool)
        is_changed = contents.state["fingerprint"] != self._fitted["fingerprint"]
        if contents.splits is None or (is_changed and not self.split_column):
            raise ValueError(
                f"{self.path} is not the table that the model was trained on, so its split would mix training rows "
                "into the others. Restore the file, or evaluate every row of it with `--split all`."
            )
        return contents.splits == split

    def _read(self) -> "Contents":
        """Reads the table once, and fits on it what neither a checkpoint nor a model has brought."""
        from mtl_mwgrad.data.tables.contents import read_contents

        if self._contents is None:
            if self._fitted:  # a state that does not say is from before splits were stratified
                self._contents = read_contents(self, {"stratify": False} | self._fitted, self._kinds())
            else:
                self._contents = read_contents(self, {"stratify": self.stratify} | self._adopted, None)
                self._fitted = self._contents.state
        return self._contents

    def _kinds(self) -> dict[str, str]:
        """Patterns stand for the columns that they matched when the state was fitted."""
        fitted = self._fitted.get("kinds", self.targets)  # older states have no patterns
        asked: set[str] = set()
        for entry in self.targets:
            if entry not in self._fitted["targets"] and not is_pattern(entry):
                raise ValueError(
                    f"The checkpoint has no target {entry!r}. Its targets are: {listed(self._fitted['targets'])}."
                )
            asked.update([entry] if entry in fitted else matching(entry, fitted))
        return {name: kind for name, kind in fitted.items() if name in asked}

    def _arguments_of(self, encoder: nn.Module) -> dict[str, Any]:
        kind = TableEncoder if self.image_column is None else ImageEncoder
        if not isinstance(encoder, kind):
            raise ValueError(
                f"The model reads its inputs with {type(encoder).__name__}, and this table needs {kind.__name__}. "
                "Set `image_column` for a model of images, and only then."
            )
        return {name: getattr(encoder, name) for name in inspect.signature(kind).parameters}

    def _check_arguments(self) -> None:
        if not self.targets:
            raise ValueError("targets must name at least one column and its kind, as in {price: regression}.")
        for name, kind in self.targets.items():
            require_choice(f"The kind of the target {name!r}", kind, KINDS)
        if self.inputs is not None and (self.image_column is not None or not self.inputs):
            raise ValueError("Give either `inputs` with at least one column, or `image_column`, or neither.")
        for argument in ("inputs", "categorical", "ignore"):
            if isinstance(value := getattr(self, argument), str):
                raise ValueError(f"{argument} must be a list, as in [{value!r}].")
        roles = [*self.targets, *(self.inputs or []), *filter(None, [self.image_column, self.split_column])]
        for name in (name for name, count in Counter(map(column_name, roles)).items() if count > 1):
            raise ValueError(f"The column {name!r} is named twice among targets, inputs and split. Give it one role.")
        if not (min(self.val_fraction, self.test_fraction) >= 0 and self.val_fraction + self.test_fraction < 1):
            raise ValueError("val_fraction and test_fraction must be at least 0, and sum to less than 1.")
        require_choice("decimal", self.decimal or ".", (".", ","))
        require_count(0, split_seed=self.split_seed)
