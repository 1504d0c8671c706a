"""The DataModule of a table."""

import inspect
import logging
import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import torch
from lightning.pytorch.utilities import suggested_max_num_workers
from torch import nn
from torch.utils.data import DataLoader

from mtl_mwgrad.checkpoints import table_state
from mtl_mwgrad.checkpoints.formats import upgraded_table_state
from mtl_mwgrad.checkpoints.restoring import built
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.checks import require_choice, require_count, require_extra
from mtl_mwgrad.data.encoder import AdaptingDataModule
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import BatchedDataModule, ChosenRows, TensorRows, absolute, run_seed
from mtl_mwgrad.data.run_request import RunRequest
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.shipped import shipped
from mtl_mwgrad.tables.columns.kinds import INPUT_KINDS, TARGET_KINDS
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.columns.photo import Photo, Pixels
from mtl_mwgrad.tables.encoder import TableEncoder, encoder_for, first_encoder, owned_by, split_record_of
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.loader_origin import LoaderOrigin
from mtl_mwgrad.tables.reading.names import column_name
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.record import (
    Split,
    SplitRecord,
    UnrecordedSplit,
    split_from_plain,
    warn_of_seen_rows,
    with_labels_of,
)
from mtl_mwgrad.tables.splits.rules import PARTS, UNKNOWN
from mtl_mwgrad.tables.streaming import StreamedRows
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.hardware import embedding_on, own_devices

if TYPE_CHECKING:
    import pandas as pd

    from mtl_mwgrad.tables.preparation import PreparedTable

    Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
else:
    Source = str  # what the command line can give; pandas may be absent

log = logging.getLogger(__name__)

#: Beyond so many bytes of inputs, a split refers to the table's rows.
LARGEST_COPY = 2**26


class InMemoryTable:
    """Holds a table out of sight of checkpoints, which store every argument that they can describe."""

    def __init__(self, rows: Any) -> None:
        import pandas as pd

        from mtl_mwgrad.tables.reading.arrow import as_arrow

        self.frame = rows.copy() if isinstance(rows, pd.DataFrame) else as_arrow(rows)  # it is read later
        if self.frame is None:
            raise ValueError(f"path must be a path, a DataFrame or one Arrow table, not a {type(rows).__name__}.")

    def __str__(self) -> str:
        return "This DataFrame"


@shipped
class TableDataModule(BatchedDataModule, AdaptingDataModule):
    """A table of any size, in files or in memory. What is fitted on its training rows goes into the checkpoint.

    Args:
        path: A file, or a folder or a pattern of Parquet or CSV files. In Python also a table of pandas, Polars, Arrow
            or Hugging Face.
        targets: Per target column, or pattern such as NR-*, its kind: classification, binary, multilabel or
            regression. Or, if its cells are paths of maps, segmentation or dense_regression.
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
    # For a pickle that lacks them.
    mirror: bool | None = True
    components: int | None = None
    settings_of_any_size = (
        *("path", "targets", "inputs", "categorical", "ignore", "columns"),
        *("positive", "log_targets", "ignore_index", "missing_values"),
    )
    #: The prepared table, with the arguments and the inheritance that it is right for.
    _ready: "tuple[PreparedTable, SimpleNamespace, Inheritance] | None" = None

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
        self.path = absolute(path) if isinstance(path, str | os.PathLike) else InMemoryTable(path)
        for argument, value in {"inputs": inputs, "categorical": categorical, "ignore": ignore}.items():
            if isinstance(value, str):
                raise ValueError(f"{argument} must be a list, as in [{value!r}].")
        self.targets, self.columns, self.positive = map(_as_text, (targets, columns, positive))
        self.inputs, self.categorical, self.ignore = map(_as_text, (inputs, categorical, ignore))
        self.split_column, self.group_column = _as_text(split_column), _as_text(group_column)
        self.time_column, self.weight_column = _as_text(time_column), _as_text(weight_column)
        self.image_column, self.log_targets = _as_text(image_column), _as_text(log_targets)
        self.image_size, self.image_channels = image_size, image_channels
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.split_seed, self.stratify = split_seed, stratify
        self.encoding, self.decimal = encoding, decimal
        self.missing_values = _as_text(missing_values)
        self.text_encoder, self.image_encoder = map(_absolute_if_folder, (text_encoder, image_encoder))
        self.finetune, self.max_tokens, self.photo_size = finetune, max_tokens, photo_size
        self.ignore_index = _as_text(ignore_index) if isinstance(ignore_index, Mapping) else ignore_index
        self.map_size, self.mirror, self.components = map_size, mirror, components
        self._given = Inheritance()
        self._check_arguments()

    @property
    def source(self) -> "Path | pd.DataFrame":
        return self.path.frame if isinstance(self.path, InMemoryTable) else Path(self.path)

    @property
    def schema(self) -> Schema:
        return self._prepared().schema

    @property
    def split_record(self) -> Split | None:
        """What a model has seen once it is trained on this table."""
        return self._prepared().record or self._given.split

    @property
    def tasks(self) -> dict[str, Task]:
        return self.schema.tasks()

    @property
    def encoder(self) -> TableEncoder | ImageEncoder:
        return encoder_for(self.schema)

    @property
    def long_tailed_targets(self) -> list[str]:
        """The targets that may be easier to learn on a logarithmic scale."""
        return [c.name for c in self.schema.targets if isinstance(c, NumberTarget) and c.is_long_tailed]

    @property
    def fits_inputs(self) -> bool:
        """False once a model or a checkpoint has settled them."""
        return not self._given.schema.inputs

    def learn_on_log_scale(self, names: Collection[str]) -> None:
        """Set `log_targets`, without reading the table again. Targets that a model has settled stay as they are."""
        prepared = self._prepared().on_log_scale(names, self._given)
        self.log_targets = list(names)
        self._ready = prepared, self._arguments(), self._given

    def take_components(self, count: int) -> None:
        """Set `components`, without reading the table again. Inputs that a model has settled stay as they are."""
        prepared = self._prepared().with_components(count, self._given)
        self.components = count
        self._ready = prepared, self._arguments(), self._given

    def continue_from(self, checkpoint: Mapping[str, Any]) -> None:
        if (state := checkpoint.get(type(self).__qualname__)) is not None:
            self.load_state_dict(state)

    def score_all_rows(self, original: Any = None) -> None:
        self.keep_whole()
        if original is not None:
            self.recover_record(original)

    def keep_whole(self) -> None:
        """Split nothing, since all rows are to be scored. That takes the schema of a checkpoint."""
        self._given = replace(self._given, splits=not self._given.is_complete)

    def recover_record(self, own: "TableDataModule") -> None:
        """For a model without a record of its rows: take that from its `own` table, if that is still as it was."""
        if isinstance(self._given.split, UnrecordedSplit):
            own.keep_whole()
            with suppress(OSError, ValueError):
                self._given = replace(self._given, split=own._seen())

    def finetune_encoders(self) -> None:
        self.finetune = True

    def adopt(self, encoder: nn.Module | None, tasks: Mapping[str, Task], split: Split | None = None) -> None:
        """From now on, read the table as a model does: by its `encoder`, its `tasks` and its record of the `split`.

        Targets that are not in `tasks` are fitted as usual, and so are the inputs without an `encoder`.
        """
        schema = self._given.schema if encoder is None else self._schema_of(encoder)
        kept = {column.name: column for column in self._given.schema.targets if self._given.is_complete}
        kept |= {column.name: column for column in schema.targets if column.name in tasks}
        split = with_labels_of(schema, split or self._given.split)
        self._given = replace(self._given, schema=schema.with_targets(kept.values()), split=split, tasks=tasks)

    def fine_tune_from(self, checkpoint: Mapping[str, Any]) -> None:
        """Keep the checkpoint's inputs and its record of rows, and each target whose head can go on with this table."""
        plain_schema, plain_split = table_state.unpacked(checkpoint["state_dict"])
        schema = None if plain_schema is None else Schema.from_plain(plain_schema)
        split = None if plain_split is None else split_from_plain(plain_split)
        encoder = built("encoder", checkpoint["recipe"]["encoder"]) if schema is None else encoder_for(schema)
        self.adopt(encoder, {}, split)
        refitted = {column.name: column for column in self.schema.targets}
        stored = [column for column in schema.targets if column.name in refitted] if schema else []
        self.adopt(encoder, {column.name: column.task() for column in stored if column.suits(refitted[column.name])})

    def default_settings(self, run: RunRequest) -> dict[str, Any]:
        """The table's recipe, for `mwgrad train`."""
        from mtl_mwgrad.tables.recipes.proposal import propose

        return propose(self, run)

    def encoder_for(self, ensemble: Ensemble) -> nn.Module | None:
        """Adopt what a model has settled. A model that has no schema yet gets this table's."""
        self.adopt(ensemble.encoder, ensemble.tasks, split_record_of(ensemble))
        return ensemble.encoder if owned_by(ensemble.encoder) else first_encoder(self.schema, ensemble)

    def training_record(self, earlier: Split | None) -> Split | None:
        return self.split_record  # it holds the earlier one, which the table has adopted

    def training_targets(self) -> dict[str, torch.Tensor]:
        return self.dataset("train").targets

    def state_dict(self) -> dict[str, Any]:
        split = self.split_record
        return {"schema": self.schema.to_plain(), "split": split and split.to_plain(), "mirror": self.mirror}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict:
            return
        state = upgraded_table_state(state_dict, vars(self))
        if self.mirror is None:
            self.mirror = state["mirror"]
        schema = Schema.from_plain(vetted(state["schema"], trust=False, leaves=(torch.Tensor,)))
        split = with_labels_of(schema, state["split"] and split_from_plain(state["split"]))
        self._given = Inheritance(schema, split, is_complete=True, splits=self._given.splits)

    def prepare_data(self) -> None:
        # A Trainer calls this before its model hands over a schema, without which a table to test on may be refused.
        if self.trainer is None:
            self._prepared()

    def dataset(self, split: str) -> TensorRows | StreamedRows:
        """`split` is train, val, test or all."""
        prepared = self._prepared()
        if split != "all" and prepared.parts is None:
            raise ValueError(
                f"{self.path} is not the table that the model was trained on, and cannot be split as that was. "
                "Restore the file, or evaluate every row of it with `--split all`."
            )
        chosen: Any = np.ones(len(prepared.rows), bool) if split == "all" else prepared.parts == PARTS.index(split)
        return self._chosen_rows(split, chosen)

    def _chosen_rows(self, split: str, chosen: np.ndarray, is_checked: bool = False) -> TensorRows | StreamedRows:
        """`chosen` is a mask. `is_checked` says that the adopted model has trained on none of them."""
        prepared = self._prepared()
        rows = copy(prepared.rows)
        if split != "all" or not chosen.all():
            places = torch.from_numpy(np.flatnonzero(chosen))
            if isinstance(rows, TensorRows) and rows.inputs.nbytes > LARGEST_COPY:
                rows = ChosenRows(rows, places)
            else:
                rows = rows.subset(places)
        if isinstance(rows, StreamedRows) and split == "train":
            mirror = not rows.maps if self.mirror is None else self.mirror  # a map often tells left from right
            rows = replace(rows, seed=run_seed(), mirror=mirror)
        checked = [self._given.split] if is_checked else []
        if split in ("val", "test"):
            checked = [self._given.split, prepared.record]
        vars(rows)["origin"] = LoaderOrigin(
            prepared.schema, prepared.keys, prepared.parts, prepared.record, split, chosen, checked
        )
        return rows

    def train_dataloader(self) -> DataLoader:
        loader = super().train_dataloader()
        if isinstance(loader.dataset, StreamedRows):
            loader.dataset.announce_augmentation()
        return loader

    def test_dataloader(self) -> Any:
        if loader := super().test_dataloader():
            return loader
        prepared = self._prepared()
        was_left_out = prepared.parts is not None and (prepared.parts == UNKNOWN).any()
        if was_left_out or (self.split_column is None and self.test_fraction and self._trained_rows().any()):
            raise ValueError(f"{self.path} has no test row that the model has not trained on. Test on new rows.")
        return loader

    def all_dataloader(self) -> DataLoader:
        """Every row that the adopted model has not trained on."""
        is_trained = self._trained_rows()
        if is_trained.all():
            raise ValueError(f"The model has trained on all rows of {self.path}, or on their like. Score new rows.")
        if is_trained.any():
            counts = f"{is_trained.sum():,} of the {len(is_trained):,} rows"
            log.warning("%s are left out, since they cannot be told from training rows.", counts)
        if (seen := self._seen()) is not None:
            warn_of_seen_rows(seen, self._prepared().keys, ~is_trained, "rows")
        return self.loader(self._chosen_rows("all", ~is_trained, is_checked=True))

    def _seen(self) -> Split | None:
        """What the adopted model has seen. If it has no record, its own table tells."""
        if isinstance(self._given.split, UnrecordedSplit):
            record = self._prepared().record
            return record if record and record.is_whole else self._given.split
        return self._given.split

    def _trained_rows(self) -> np.ndarray:
        keys, seen = self._prepared().keys, self._seen()
        every_row = np.ones(len(keys.inputs), bool)
        return seen.is_trained_on(keys, every_row) if isinstance(seen, SplitRecord) else ~every_row

    def _workers(self) -> int:
        if not any(isinstance(column, Photo) for column in self.schema.finetuned):
            return 0
        # A worker that is not forked would run the user's script again.
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        return min(suggested_max_num_workers(self.trainer.num_devices if self.trainer else 1), 8) if can_fork else 0

    def _prepared(self) -> "PreparedTable":
        """The table is read again only if an argument has changed, or if a model has settled something otherwise."""
        from mtl_mwgrad.tables.preparation import prepare  # it needs pandas

        prepared, arguments, before = self._ready or (None, None, self._given)
        if prepared is None or arguments != self._arguments() or not prepared.agrees_with(self._given, before):
            prepared = self._ready = None  # so that two tables are not in memory at once
            with embedding_on(*own_devices(self.trainer)):
                prepared = prepare(self.source, self._arguments(), self._given)
        self._ready = prepared, self._arguments(), self._given
        return prepared

    def _arguments(self) -> SimpleNamespace:
        values = {name: getattr(self, name) for name in _ARGUMENTS_OF_THE_ROWS} | {
            "log_targets": self.log_targets or []
        }
        return SimpleNamespace(**{name: copy(v) if isinstance(v, list | dict) else v for name, v in values.items()})

    def _schema_of(self, encoder: nn.Module) -> Schema:
        if self.image_column is None and isinstance(encoder, TableEncoder):
            return encoder.schema
        if self.image_column is not None and isinstance(encoder, ImageEncoder):
            return replace(encoder.schema or Schema(), inputs=(Pixels.of(encoder, self.image_column),))
        needed = "TableEncoder" if self.image_column is None else "ImageEncoder"
        raise ValueError(
            f"The model reads its inputs with {type(encoder).__name__}, and this table needs {needed}. "
            "Set `image_column` for a model of images, and only then."
        )

    def _check_arguments(self) -> None:
        if not self.targets:
            raise ValueError("targets must name at least one column and its kind, as in {price: regression}.")
        for name, kind in self.targets.items():
            require_choice(f"The kind of the target {name!r}", kind, TARGET_KINDS)
        for name, kind in (self.columns or {}).items():
            require_choice(f"The kind of the column {name!r}", kind, INPUT_KINDS)
        if self.inputs is not None and (self.image_column is not None or not self.inputs):
            raise ValueError("Give either `inputs` with at least one column, or `image_column`, or neither.")
        if self.time_column is not None and (self.split_column or self.group_column):
            raise ValueError("`time_column` decides the split by itself. Leave out `split_column` and `group_column`.")
        roles = [*self.targets, *(self.inputs or []), *filter(None, [self.image_column, self.split_column])]
        for name in (name for name, count in Counter(map(column_name, roles)).items() if count > 1):
            raise ValueError(f"The column {name!r} is named twice among targets, inputs and split. Give it one role.")
        if not (min(self.val_fraction, self.test_fraction) >= 0 and self.val_fraction + self.test_fraction < 1):
            raise ValueError("val_fraction and test_fraction must be at least 0, and sum to less than 1.")
        require_choice("decimal", self.decimal or ".", (".", ","))
        require_count(0, split_seed=self.split_seed, components=self.components)
        require_count(4, max_tokens=self.max_tokens)
        require_count(32, photo_size=self.photo_size)
        if self.image_column is not None and (self.image_encoder or self.finetune):
            raise ValueError("`image_column` takes no pretrained encoder. Name the photos in `inputs` instead.")


_ARGUMENTS_OF_THE_ROWS = inspect.signature(TableDataModule).parameters.keys() - {"batch_size", "num_workers", "mirror"}


def _absolute_if_folder(encoder: str | os.PathLike[str] | None) -> str | None:
    if encoder is None:
        return None
    return absolute(encoder) if os.path.isdir(absolute(encoder)) else os.fspath(encoder)


def _as_text(names: Any) -> Any:
    """A DataFrame's columns may have numbers as names, and here every name is text."""
    if isinstance(names, Mapping):
        return {str(name): value for name, value in names.items()}
    if isinstance(names, Collection) and not isinstance(names, str):
        return [str(name) for name in names]
    return None if names is None else str(names)
