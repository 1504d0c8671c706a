"""The schema: all that is needed to turn a table's cells into a model's tensors."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.tables.columns.column import Array, CategorySlot, Column, InputColumn, NumberSlot, Slot, TargetColumn
from mtl_mwgrad.tables.columns.kinds import ALL_KINDS
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.source import Source

log = logging.getLogger(__name__)

#: A schema or a column as a checkpoint stores it: its fields by name, as numbers, text, lists, dicts and tensors.
PlainFields = dict[str, Any]


@dataclass(frozen=True)
class Schema:
    """Every input and target column of a table, with all that was fitted or decided for it.

    Args:
        inputs: The columns that the model reads.
        targets: The columns that it predicts.
        missing_values: The spellings of a missing value, if not the usual ones.
        missing_by_value: Whether a number among them matches however it is written, as -200 does -200.0.
        header_rows: The rows below a file's header that belong to it, each as pairs of a column and its cell.
        components: If the model takes the numbers' principal components in their place, the projection onto those.
    """

    inputs: tuple[InputColumn, ...] = ()
    targets: tuple[TargetColumn, ...] = ()
    missing_values: tuple[str, ...] | None = None
    missing_by_value: bool = True
    header_rows: tuple[tuple[tuple[str, str], ...], ...] = ()
    components: Array | None = None

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.inputs)

    @cached_property
    def pixel_column(self) -> Photo | None:
        """The column of photos whose pixels go straight to the trunks, if there is one. It is then the only input."""
        for column in self.inputs:
            if isinstance(column, Photo) and not column.has_encoder:
                return column
        return None

    @cached_property
    def pretrained(self) -> tuple[PretrainedColumn, ...]:
        """The columns of text and photos that a pretrained encoder reads."""
        return tuple(column for column in self.inputs if isinstance(column, PretrainedColumn) and column.has_encoder)

    @property
    def embedded(self) -> tuple[PretrainedColumn, ...]:
        """The columns of text and photos whose encoders are frozen."""
        return tuple(column for column in self.pretrained if not column.is_finetuned)

    @property
    def finetuned(self) -> tuple[PretrainedColumn, ...]:
        """The columns of text and photos that the model's backbone reads. They have no slots."""
        return tuple(column for column in self.pretrained if column.is_finetuned)

    @property
    def takes_photos_alone(self) -> bool:
        """Whether image files are enough to predict from, without a table."""
        return len(self.inputs) == 1 and isinstance(self.inputs[0], Photo)

    @cached_property
    def slots(self) -> list[tuple[InputColumn, Slot]]:
        """What each place of an encoded row holds: first all numbers, then all categories."""
        slots = [(column, slot) for column in self.inputs for slot in column.slots()]
        return sorted(slots, key=lambda pair: isinstance(pair[1], CategorySlot))

    @cached_property
    def seen_ranges(self) -> np.ndarray:
        """(2, numbers): the lowest and the highest value in training, or infinities where those do not matter."""
        ranges = [slot.seen or (-math.inf, math.inf) for _, slot in self.slots if isinstance(slot, NumberSlot)]
        return np.array(ranges, np.float64).reshape(-1, 2).T

    @cached_property
    def _kinds(self) -> dict[type[InputColumn], tuple[list[InputColumn], list[list[int]]]]:
        """For each kind of input, its columns, and the places of each column's slots in an encoded row."""
        place_of = {(column.name, slot.name): place for place, (column, slot) in enumerate(self.slots)}
        kinds: dict[type[InputColumn], tuple[list[InputColumn], list[list[int]]]] = {}
        for column in self.inputs:
            columns, places = kinds.setdefault(type(column), ([], []))
            columns.append(column)
            places.append([place_of[column.name, slot.name] for slot in column.slots()])
        return kinds

    @property
    def row_size(self) -> int:
        """How many numbers a row is encoded as."""
        photos = self.pixel_column
        return len(self.slots) if photos is None else photos.channels * math.prod(photos.size)

    def tasks(self) -> dict[str, Task]:
        return {column.name: column.task() for column in self.targets}

    def with_targets(self, targets: Iterable[TargetColumn]) -> Schema:
        return replace(self, targets=tuple(targets))

    def following(self, tasks: Mapping[str, Task]) -> Schema:
        """The schema with what a model's `tasks` have settled for their targets."""
        return self.with_targets(
            column.following(tasks[column.name]) if column.name in tasks else column for column in self.targets
        )

    def standardised_as(self, mean: Sequence[float], std: Sequence[float]) -> Schema:
        """The schema whose `pixel_column` is scaled as a pretrained network expects, by its figures per channel."""
        photos = self.pixel_column
        assert photos is not None
        centres = _per_channel(mean, photos.channels)
        scales = _per_channel(std, photos.channels)
        log.info("Pixels are standardised as the pretrained network expects: mean %s, deviation %s.", centres, scales)
        return replace(self, inputs=(replace(photos, centres=centres, scales=scales),))

    def pixel_sources(self, raw: Any) -> Any:
        """The photos in the `pixel_column` of `raw`, if that is a table in memory. Anything else is returned as is."""
        photos = self.pixel_column
        assert photos is not None
        is_table = hasattr(raw, "columns")  # The tables of pandas, Polars and Arrow all have this attribute.
        return photos.photos_in(Schema().read_table(raw)).sources() if is_table else raw

    def open(
        self,
        source: object,
        also: Collection[str] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        hints: Collection[str] = (),
    ) -> Source:
        """Open a path, a DataFrame, a table that speaks Arrow, a dict of columns, or a list of dicts.

        It must have the inputs and the columns in `also`. `hints` are further names to recognise its header by.
        """
        require_extra("tables", "pandas", "pyarrow")
        from mtl_mwgrad.tables.reading.opening import open_table  # It needs that extra.

        missing_values = None if self.missing_values is None else list(self.missing_values)
        wanted = [*self.input_names, *also]
        table = self._as_path_or_table(source)
        opened = open_table(table, wanted, encoding, decimal, missing_values, hints, self.missing_by_value)
        opened.leave_out_below_header([dict(cells) for cells in self.header_rows])
        return opened

    def _as_path_or_table(self, source: Any) -> Any:
        """A `Path`, an Arrow table or a DataFrame, from whatever the user gave."""
        # These need the extra `tables`.
        import pandas as pd

        from mtl_mwgrad.tables.reading.arrow import as_arrow
        from mtl_mwgrad.tables.reading.structs import records_above

        if isinstance(source, str | os.PathLike):
            return Path(source)
        arrow = as_arrow(source)
        if arrow is not None:
            return arrow
        if isinstance(source, pd.DataFrame):
            return source
        if not isinstance(source, Mapping):
            return pd.DataFrame(source)

        # A dict holds either whole columns, or the cells of one row.
        of_lists = {column.name for column in (*self.inputs, *self.targets) if column.takes_lists}
        values = [source[name] for name in source.keys() - of_lists]
        has_single_cells = bool(values) and not any(map(pd.api.types.is_list_like, values))
        records = {record for column in self.inputs for record in records_above(column.name)}
        has_single_record = any(isinstance(source.get(name), dict) for name in records)
        return pd.DataFrame([source] if has_single_cells or has_single_record else source)

    def read_table(self, source: Any, *arguments: Any, **keywords: Any) -> Table:
        """`open` the source with these arguments, and read all its rows at once."""
        return source if is_read(source) else self.open(source, *arguments, **keywords).whole()

    def encode_inputs(self, table: Table) -> Tensor:
        """(rows, slots), or (rows, channels, height, width) for a `pixel_column`."""
        table.header.require(self.input_names)
        if self.pixel_column is not None:
            return torch.from_numpy(self.pixel_column.encode(table))
        encoded = np.empty((len(table), len(self.slots)), np.float32)
        with np.errstate(over="ignore"):  # The model bounds what float32 cannot hold.
            for kind, (columns, places) in self._kinds.items():
                for members, values in kind.encode_all(columns, table):
                    encoded[:, [place for member in members for place in places[member]]] = values
        return torch.from_numpy(encoded)

    def encode_targets(self, table: Table) -> dict[str, Tensor]:
        return {column.name: column.encode(table) for column in self.targets}

    def to_plain(self) -> PlainFields:
        return _plain_fields(self)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Schema:
        """This imports nothing: a stored kind only picks one of the package's own columns."""
        return _built(cls, plain)


def columns_to_plain(columns: Iterable[Column]) -> list[PlainFields]:
    return [_plain(column) for column in columns]


def columns_from_plain(plain: Iterable[PlainFields]) -> tuple[Any, ...]:
    return tuple(_frozen(column) for column in plain)


def is_read(source: object) -> bool:
    """Whether `source` is a `Table` already."""
    require_extra("tables", "pandas")
    from mtl_mwgrad.tables.reading.cells import Table  # It needs that extra.

    return isinstance(source, Table)


def _per_channel(values: Sequence[float], channels: int) -> tuple[float, ...]:
    """Figures for another number of channels are replaced by their mean."""
    return tuple(values) if len(values) == channels else (sum(values) / len(values),)


def _plain_fields(owner: Schema | Column) -> PlainFields:
    return {field.name: _plain(getattr(owner, field.name)) for field in fields(owner)}


def _plain(value: object) -> Any:
    if isinstance(value, Array):
        return {"array": value.tensor}
    if isinstance(value, Column):
        return {"kind": value.kind} | _plain_fields(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value


def _frozen(plain: object) -> Any:
    """The opposite of `_plain`."""
    if isinstance(plain, list):
        return tuple(_frozen(item) for item in plain)
    if not isinstance(plain, dict):
        return plain
    if "array" in plain:
        return Array(plain["array"])
    stored = dict(plain)
    kind = stored.pop("kind", None)
    if kind not in ALL_KINDS:
        raise _unknown(f"no column is of the kind {kind!r}")
    return _built(ALL_KINDS[kind], stored)


def _built(cls: type, stored: Mapping[str, Any]) -> Any:
    """A schema or a column from its stored fields, which must be exactly those of its class."""
    differing = stored.keys() ^ {field.name for field in fields(cls)}
    if differing:
        raise _unknown(f"a {cls.__name__} differs in {', '.join(sorted(map(str, differing)))}")
    return cls(**{name: _frozen(value) for name, value in stored.items()})


def _unknown(cause: str) -> ValueError:
    return ValueError(f"The checkpoint's schema is damaged or too new ({cause}). Upgrade mtl-mwgrad.")
