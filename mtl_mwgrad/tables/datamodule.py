"""The DataModule of a table."""

import logging
import multiprocessing
import os
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from lightning.pytorch.utilities import suggested_max_num_workers
from torch import nn
from torch.utils.data import DataLoader

from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.checkpoints.restoring import built
from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.data.encoder import AdaptingDataModule
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import BatchedDataModule, TensorRows, absolute, run_seed
from mtl_mwgrad.data.run_request import RunRequest
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tables.arguments import InMemoryTable, TableArguments
from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.column import TargetColumn
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.encoder import (
    EncodedTable,
    TableEncoder,
    first_encoder,
    fitted_encoder_of,
    schema_and_record,
    split_record_of,
)
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.loader_origin import LoaderOrigin
from mtl_mwgrad.tables.recipes.proposal import propose
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.rules import PARTS, UNKNOWN
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from mtl_mwgrad.tables.streaming import StreamedRows
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.hardware import embedding_on, own_devices

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

    from mtl_mwgrad.tables.preparation import PreparedTable

    Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
else:
    Source = str  # what the command line can give; pandas may be absent

log = logging.getLogger(__name__)

#: The most loader processes that a table starts by itself.
MOST_WORKERS = 8


class _Ready(NamedTuple):
    """A prepared table, with the arguments and the inheritance that it is right for."""

    table: "PreparedTable"
    asked: TableArguments
    given: Inheritance


class TableDataModule(BatchedDataModule, AdaptingDataModule, EncodedTable):
    """A table of any size, in files or in memory. What is fitted on its training rows goes into the checkpoint.

    Args:
        path: A file, or a folder or a pattern of Parquet or CSV files. In Python also a table of pandas, Polars, Arrow
            or Hugging Face.
        targets: Per target column, or pattern such as NR-*, its kind: classification, binary, multilabel or
            regression. Or, if its cells are paths of maps, segmentation or dense_regression.
        inputs: The input columns or patterns. By default all others.
        categorical: Columns or patterns, such as postcodes, to take as categories. It is short for `columns`.
        image_column: A column of image paths, relative to the file, whose pixels are the only input.
        image_size: The side of the square that the images of `image_column` are resized to.
        image_channels: How those images are read: 1 for grey, 3 for colour.
        split_column: A column that says train, val or test. By default the rows are split at random.
        val_fraction: The share of the rows for validation in a random split.
        test_fraction: The share of the rows for testing.
        split_seed: Seeds the random split. It is apart from the run's seed, so that runs can be compared.
        encoding: The text files' encoding, such as cp1252 or utf-16, if it is not UTF-8.
        decimal: The decimal mark, if the file does not show it.
        missing_values: The spellings of a missing value, in place of the usual ones.
        batch_size: Examples per device and step. By default a 16th of the rows, from 8 to 256.
        num_workers: Loader processes. By default none, or up to 8 where photos stream from disk.
        ignore: Columns or patterns to leave out, such as identifiers.
        stratify: Give each part of a random split its share of every class.
        group_column: A column, such as a patient or a site, whose rows stay in one part of the split.
        columns: Per column or pattern, its kind, where detection is wrong: number, category, id, tags, vector, date,
            duration, text or image. For dates in doubt: date:dmy, date:mdy or date:ymd.
        time_column: A column of dates or numbers. Validation and test are then the latest rows.
        weight_column: A column that weighs the rows in losses and metrics.
        positive: Per binary target, its positive class. By default yes, true or 1, and otherwise the rarer one.
        log_targets: Targets to learn on a logarithmic scale. By default the recipe decides.
        text_encoder: The hub name or folder of a transformers model. By default sentence-transformers/all-MiniLM-L6-v2.
        image_encoder: The hub name or folder of a timm model. By default timm/resnet18.a1_in1k.
        finetune: Hand text and photos to the model's backbone, in place of their embeddings. The recipe sets it.
        max_tokens: The most tokens of a text that its encoder reads.
        photo_size: The longer side that photos are resized to. By default their own, within what suits the encoder.
        ignore_index: The value that marks a mask's pixel as unlabelled, or such a value per target.
        map_size: The longer side at which the model sees masks, maps and their photos.
        mirror: Mirror half of the training photos whose encoder is fine-tuned. By default only if they have no maps.
        components: Take so many principal components for the numbers, or 0 for none. By default the recipe decides.
    """

    plain_arguments = True
    settings_of_any_size = (
        "path",
        "targets",
        "inputs",
        "categorical",
        "ignore",
        "columns",
        "positive",
        "log_targets",
        "ignore_index",
        "missing_values",
    )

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
        missing_values: list[str | int | float] | None = None,
        batch_size: int | None = None,
        num_workers: int | None = None,
        ignore: list[str] | None = None,
        stratify: bool = True,
        group_column: str | None = None,
        columns: dict[str, str] | None = None,
        time_column: str | None = None,
        weight_column: str | None = None,
        positive: dict[str, str | int | bool] | None = None,
        log_targets: list[str] | None = None,
        text_encoder: str | None = None,
        image_encoder: str | None = None,
        finetune: bool = False,
        max_tokens: int = 256,
        photo_size: int | None = None,
        ignore_index: int | dict[str, int] | None = None,
        map_size: int | None = None,
        mirror: bool | None = None,
        components: int | None = None,
    ) -> None:
        super().__init__(batch_size, num_workers)
        require_extra("tables", "pandas", "pyarrow")
        for argument, value in {"inputs": inputs, "categorical": categorical, "ignore": ignore}.items():
            if isinstance(value, str):
                raise ValueError(f"{argument} must be a list, as in [{value!r}].")
        # A checkpoint records these attributes, and a resumed run compares them with its config.
        self.path = absolute(path) if isinstance(path, str | os.PathLike) else InMemoryTable(path)
        self.targets = _as_text(targets)
        self.inputs = _as_text(inputs)
        self.categorical = _as_text(categorical)
        self.image_column = _as_text(image_column)
        self.image_size = image_size
        self.image_channels = image_channels
        self.split_column = _as_text(split_column)
        self.val_fraction = val_fraction
        self.test_fraction = test_fraction
        self.split_seed = split_seed
        self.encoding = encoding
        self.decimal = decimal
        self.missing_values = _as_text(missing_values)
        self.ignore = _as_text(ignore)
        self.stratify = stratify
        self.group_column = _as_text(group_column)
        self.columns = _as_text(columns)
        self.time_column = _as_text(time_column)
        self.weight_column = _as_text(weight_column)
        self.positive = _as_text(positive)
        self.log_targets = _as_text(log_targets)
        self.text_encoder = _absolute_if_folder(text_encoder)
        self.image_encoder = _absolute_if_folder(image_encoder)
        self.finetune = finetune
        self.max_tokens = max_tokens
        self.photo_size = photo_size
        self.ignore_index = _as_text(ignore_index) if isinstance(ignore_index, Mapping) else ignore_index
        self.map_size = map_size
        self.mirror = mirror
        self.components = components

        self._given = Inheritance()
        self._ready: _Ready | None = None
        self._arguments().check()

    # What the table holds. Asking for any of this reads it, once.

    @property
    def source(self) -> "Path | pd.DataFrame":
        """The table's path, or the table itself if it is in memory."""
        return self._arguments().source

    @property
    def schema(self) -> Schema:
        """Every input and target column, with all that was decided or fitted for it."""
        return self._prepared().schema

    @property
    def split_record(self) -> SplitRecord | None:
        """What a model has seen once it is trained on this table."""
        return self._prepared().record

    @property
    def tasks(self) -> dict[str, Task]:
        """A new task for each target."""
        return self.schema.tasks()

    @property
    def encoder(self) -> TableEncoder:
        """A new encoder of the table's inputs."""
        return TableEncoder.of(self.schema)

    @property
    def long_tailed_targets(self) -> list[str]:
        """The targets that may be easier to learn on a logarithmic scale."""
        numbers = [column for column in self.schema.targets if isinstance(column, NumberTarget)]
        return [column.name for column in numbers if column.is_long_tailed]

    # What a recipe may settle

    @property
    def fits_inputs(self) -> bool:
        """Whether the table fits its input columns itself, which it does until a model has settled them."""
        return not self._given.schema.inputs

    def learn_on_log_scale(self, names: Collection[str]) -> None:
        """Set `log_targets`, without reading the table again. Targets that a model has settled stay as they are."""
        table = self._prepared().on_log_scale(names, self._given)
        self.log_targets = list(names)
        self._ready = _Ready(table, self._arguments(), self._given)

    def take_components(self, count: int) -> None:
        """Set `components`, without reading the table again. Inputs that a model has settled stay as they are."""
        table = self._prepared().with_components(count, self._given)
        self.components = count
        self._ready = _Ready(table, self._arguments(), self._given)

    def finetune_encoders(self) -> None:
        """Set `finetune`."""
        self.finetune = True

    def default_settings(self, run: RunRequest) -> dict[str, Any]:
        """The table's recipe, for `mwgrad train`."""
        return propose(self, run)

    # Meeting a model or its checkpoint

    def adopt(self, encoder: nn.Module | None, tasks: Mapping[str, Task], split: SplitRecord | None = None) -> None:
        """From now on, read the table as a model does: by its `encoder`, its `tasks` and its record of the `split`.

        Targets that are not in `tasks` are fitted as usual, and so are the inputs without an `encoder`.
        """
        given = self._given
        schema = given.model_schema
        is_blank = isinstance(encoder, TableEncoder) and encoder.is_blank
        if encoder is not None and not is_blank:
            schema = self._schema_of(encoder)
        if given.is_complete:  # the checkpoint's targets stay, and in their order
            targets = {column.name: column for column in given.model_schema.targets}
            targets |= {column.name: column for column in schema.targets if column.name in tasks}
            schema = schema.with_targets(targets.values())
        self._given = replace(given, model_schema=schema, seen=split or given.seen, tasks=tasks)

    def encoder_for(self, ensemble: Ensemble) -> TableEncoder:
        """Adopt what a model has settled, and give its encoder. A model that has no schema yet gets this table's."""
        self.adopt(ensemble.encoder, ensemble.tasks, split_record_of(ensemble))
        encoder = fitted_encoder_of(ensemble)
        return first_encoder(self.schema, ensemble) if encoder is None else encoder

    def continue_from(self, checkpoint: Mapping[str, Any]) -> None:
        """Read and split the table as the run that saved the `checkpoint` did."""
        state = checkpoint.get(type(self).__qualname__)  # where Lightning keeps it
        schema, seen = schema_and_record(encoder_state.unpacked(checkpoint["state_dict"]))
        if state is not None and schema is not None:
            self._given = Inheritance(schema, seen)
            self.load_state_dict(state)

    def fine_tune_from(self, checkpoint: Mapping[str, Any]) -> None:
        """Keep the checkpoint's inputs and its record of rows, and each target whose head can go on with this table."""
        schema, seen = schema_and_record(encoder_state.unpacked(checkpoint["state_dict"]))
        if schema is None:
            self.adopt(built("encoder", checkpoint["recipe"]["encoder"]), {}, seen)
            return
        encoder = TableEncoder.of(schema)
        self.adopt(encoder, {}, seen)
        refitted = {column.name: column for column in self.schema.targets}
        kept = [column for column in schema.targets if column.name in refitted and column.suits(refitted[column.name])]
        self.adopt(encoder, {column.name: column.task() for column in kept})

    def score_all_rows(self, original: object = None) -> None:
        """Split nothing, since all rows are to be scored. That works only after `continue_from`.

        Args:
            original: The table that the model was trained on, if this is another. It may complete the model's record.
        """
        self._given = replace(self._given, splits=not self._given.is_complete)
        seen = self._given.seen
        if not isinstance(original, TableDataModule) or seen is None or seen.is_whole or seen.unconverted is None:
            return
        original.score_all_rows()
        for encoding in dict.fromkeys([original.encoding, self.encoding]):  # the run may not have named its own
            original.encoding = encoding
            with suppress(OSError, ValueError):  # that table may be gone
                self._given = replace(self._given, seen=original._prepared().seen)
                return

    def state_dict(self) -> dict[str, Any]:
        """The schema and the record of the split are the model's, and are in its state dict."""
        return {"mirror": self.mirror}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A Trainer calls this after its model has loaded the checkpoint and met the table."""
        if self.mirror is None:
            self.mirror = state_dict.get("mirror")
        self._given = replace(self._given, is_complete=bool(self._given.model_schema.inputs))

    def target_columns(self) -> tuple[TargetColumn, ...]:
        return self.schema.targets

    def training_record(self, earlier: SplitRecord | None) -> SplitRecord | None:
        return self.split_record  # it holds the earlier one, which the table has adopted

    def training_targets(self) -> dict[str, torch.Tensor]:
        return self.dataset("train").targets

    # Rows and loaders

    def prepare_data(self) -> None:
        # A Trainer calls this before its model hands over a schema, without which a table to test on may be refused.
        if self.trainer is None:
            self._prepared()

    def dataset(self, split: str) -> TensorRows | StreamedRows:
        """The rows of `split`, which is train, val, test or all."""
        table = self._prepared()
        if split == "all":
            return self._rows(split, np.ones(len(table.rows), bool), checked=[])
        if table.parts is None:
            raise ValueError(
                f"{self.path} is not the table that the model was trained on, and cannot be split as that was. "
                "Restore the file, or evaluate every row of it with `--split all`."
            )
        checked = [] if split == "train" else [self._given.seen, table.record]
        return self._rows(split, table.parts == PARTS.index(split), checked)

    def train_dataloader(self) -> DataLoader:
        loader = super().train_dataloader()
        if isinstance(loader.dataset, StreamedRows):
            loader.dataset.announce_augmentation()
        return loader

    def test_dataloader(self) -> DataLoader | list[DataLoader]:
        loader = super().test_dataloader()
        if loader:
            return loader
        parts = self._prepared().parts
        was_left_out = parts is not None and (parts == UNKNOWN).any()
        if was_left_out or (self.split_column is None and self.test_fraction and self._trained_rows().any()):
            raise ValueError(f"{self.path} has no test row that the model has not trained on. Test on new rows.")
        return loader

    def all_dataloader(self) -> DataLoader:
        """A loader of every row that the adopted model has not trained on."""
        table = self._prepared()
        is_trained = self._trained_rows()
        if is_trained.all():
            raise ValueError(f"The model has trained on all rows of {self.path}, or on their like. Score new rows.")
        if is_trained.any():
            counts = f"{is_trained.sum():,} of the {len(is_trained):,} rows"
            log.warning("%s are left out, since they cannot be told from training rows.", counts)
        seen = self._seen()
        if seen is not None:
            seen.warn_of_blind_spot(table.keys, ~is_trained, "rows")
        return self.loader(self._rows("all", ~is_trained, checked=[self._given.seen]))

    def _rows(self, split: str, chosen: np.ndarray, checked: list[SplitRecord | None]) -> TensorRows | StreamedRows:
        """The rows in the mask `chosen`. None of them is a training row in any of the `checked` records."""
        table = self._prepared()
        origin = LoaderOrigin(table.schema, table.keys, self._arguments().rule, table.parts, split, chosen, checked)
        rows = copy(table.rows) if chosen.all() else table.rows.subset(torch.from_numpy(np.flatnonzero(chosen)))
        if isinstance(rows, TensorRows):
            rows.origin = origin
            return rows
        if split != "train":
            return replace(rows, origin=origin)
        mirror = not rows.maps if self.mirror is None else self.mirror  # a map often tells left from right
        return replace(rows, origin=origin, seed=run_seed(), mirror=mirror)

    def _seen(self) -> SplitRecord | None:
        """The adopted model's record, with its `unconverted` part converted for this table."""
        table = self._prepared()
        seen = self._given.seen
        is_converted = seen is None or seen.unconverted is None or seen == table.record
        return seen if is_converted else table.seen

    def _trained_rows(self) -> np.ndarray:
        """A mask of the rows that the adopted model has trained on."""
        keys = self._prepared().keys
        seen = self._seen()
        if seen is None:
            return np.zeros(len(keys.inputs), bool)
        return seen.is_trained_on(keys, np.ones(len(keys.inputs), bool))

    def _workers(self) -> int:
        reads_photos = any(isinstance(column, Photo) for column in self.schema.finetuned)
        # A worker that is not forked would run the user's script again.
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        if not (reads_photos and can_fork):
            return 0
        devices = self.trainer.num_devices if self.trainer else 1
        return min(suggested_max_num_workers(devices), MOST_WORKERS)

    # Preparing the table

    def _prepared(self) -> "PreparedTable":
        """The table is read again only if an argument has changed, or if a model has settled something otherwise."""
        asked = self._arguments()
        ready = self._ready
        if ready is not None and ready.asked == asked and ready.table.agrees_with(self._given, ready.given):
            table = ready.table
        else:
            del ready  # so that two tables are not in memory at once
            self._ready = None
            with embedding_on(*own_devices(self.trainer)):
                table = _prepare(asked, self._given)
        self._ready = _Ready(table, asked, self._given)
        return table

    def _arguments(self) -> TableArguments:
        """As they are now. Lists and dicts are copied, so that a later change to one is noticed."""
        values = {field.name: getattr(self, field.name) for field in fields(TableArguments)}
        values["columns"] = dict.fromkeys(self.categorical or [], Category.kind) | (self.columns or {})
        values["log_targets"] = self.log_targets or []
        for name, value in values.items():
            if isinstance(value, list | dict):
                values[name] = value.copy()
        return TableArguments(**values)

    def _schema_of(self, encoder: nn.Module) -> Schema:
        """How a model with this `encoder` reads this table. A column of images may have another name here."""
        if isinstance(encoder, TableEncoder):
            photos = encoder.schema.pixel_column
            if self.image_column is None and photos is None:
                return encoder.schema
            if self.image_column is not None and photos is not None:
                return replace(encoder.schema, inputs=(replace(photos, name=self.image_column),))
        elif type(encoder) is ImageEncoder and self.image_column is not None:
            return Schema(inputs=(Photo.read_by(encoder, self.image_column),))
        raise ValueError(
            f"The model reads its inputs with a {type(encoder).__name__} that does not suit this table. "
            "Set `image_column` for a model of images, and only then."
        )


def _prepare(asked: TableArguments, given: Inheritance) -> "PreparedTable":
    # These need the `tables` extra, without which the command line must still import this module.
    from mtl_mwgrad.tables.detection import detect
    from mtl_mwgrad.tables.preparation import prepare

    table = detect(asked, given)
    if given.seen is not None and given.seen.unconverted is not None:
        from mtl_mwgrad.checkpoints.formats.old_splits import recover_split  # it imports this layer

        table = recover_split(table)
    return prepare(table)


def _absolute_if_folder(encoder: str | os.PathLike[str] | None) -> str | None:
    """An encoder's name on the hub stays as it is."""
    if encoder is None:
        return None
    return absolute(encoder) if os.path.isdir(absolute(encoder)) else os.fspath(encoder)


def _as_text(names: Any) -> Any:
    """A name, a list of names or a dict by names, with each name as text. A DataFrame's columns may be numbers."""
    if isinstance(names, Mapping):
        return {str(name): value for name, value in names.items()}
    if isinstance(names, Collection) and not isinstance(names, str):
        return [str(name) for name in names]
    return None if names is None else str(names)
