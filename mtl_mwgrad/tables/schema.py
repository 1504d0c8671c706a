"""The schema: all that is needed to turn a table's cells into a model's tensors."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.tables.columns.column import Array, CategorySlot, Column, InputColumn, Slot, TargetColumn
from mtl_mwgrad.tables.columns.kinds import ALL_KINDS
from mtl_mwgrad.tables.columns.photo import PhotoColumn, Pixels
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.source import Source


@dataclass(frozen=True)
class Schema:
    """Every input and target column of a table, with all that was fitted or decided for it.

    Args:
        missing_values: The spellings of a missing value, if not the usual ones.
        missing_by_value: Whether a number among them matches however it is written, as -200 does -200.0.
        header_rows: The rows below a file's header that belong to it, each as pairs of a column and its cell.
        components: If the model takes the numbers' principal components in their place, the `projection` onto those.
    """

    inputs: tuple[InputColumn, ...] = ()
    targets: tuple[TargetColumn, ...] = ()
    missing_values: tuple[str, ...] | None = None
    missing_by_value: bool = True
    header_rows: tuple[tuple[tuple[str, str], ...], ...] = ()
    components: Array | None = None

    @property
    def pixels(self) -> Pixels | None:
        """The column of images, if that is the only input."""
        return next((column for column in self.inputs if isinstance(column, Pixels)), None)

    @property
    def embedded(self) -> tuple[PretrainedColumn, ...]:
        """The columns of text and photos whose encoders are frozen."""
        return tuple(c for c in self.inputs if isinstance(c, PretrainedColumn) and not c.is_finetuned)

    @property
    def finetuned(self) -> tuple[PretrainedColumn, ...]:
        """The columns of text and photos that the model's backbone reads. They have no slots."""
        return tuple(c for c in self.inputs if isinstance(c, PretrainedColumn) and c.is_finetuned)

    @property
    def takes_photos_alone(self) -> bool:
        """Whether image files are enough to predict from, without a table."""
        return len(self.inputs) == 1 and isinstance(self.inputs[0], PhotoColumn)

    @cached_property
    def slots(self) -> list[tuple[InputColumn, Slot]]:
        """What each place of an encoded row holds: first all numbers, then all categories."""
        slots = [(column, slot) for column in self.inputs for slot in column.slots()]
        return sorted(slots, key=lambda pair: isinstance(pair[1], CategorySlot))

    def tasks(self) -> dict[str, Task]:
        return {column.name: column.task() for column in self.targets}

    def with_targets(self, targets: Iterable[TargetColumn]) -> Schema:
        return replace(self, targets=tuple(targets))

    def following(self, tasks: Mapping[str, Task]) -> Schema:
        """With what a model's `tasks` have settled for their targets."""
        return self.with_targets(c.following(tasks[c.name]) if c.name in tasks else c for c in self.targets)

    def open(
        self,
        source: Any,
        also: Collection[str] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        hints: Collection[str] = (),
    ) -> Source:
        """A path, a DataFrame, a table that speaks Arrow, a dict of columns, or a list of dicts.

        It must have the inputs and the columns in `also`. `hints` are further names to recognise its header by.
        """
        require_extra("tables", "pandas", "pyarrow")
        import pandas as pd

        from mtl_mwgrad.tables.reading.arrow import as_arrow
        from mtl_mwgrad.tables.reading.opening import open_table
        from mtl_mwgrad.tables.reading.structs import records_above

        if isinstance(source, str | os.PathLike):
            source = Path(source)
        elif (arrow := as_arrow(source)) is not None:
            source = arrow
        elif not isinstance(source, pd.DataFrame):
            lists = {column.name for column in (*self.inputs, *self.targets) if column.takes_lists}
            records = {record for column in self.inputs for record in records_above(column.name)}
            has_records = isinstance(source, Mapping) and any(isinstance(source.get(name), dict) for name in records)
            cells = [source[name] for name in source.keys() - lists] if isinstance(source, Mapping) else []
            is_one_row = cells and not any(map(pd.api.types.is_list_like, cells))
            source = pd.DataFrame([source] if is_one_row or has_records else source)
        missing_values = None if self.missing_values is None else list(self.missing_values)
        wanted = [*(column.name for column in self.inputs), *also]
        opened = open_table(source, wanted, encoding, decimal, missing_values, hints, self.missing_by_value)
        opened.leave_out_below_header(list(map(dict, self.header_rows)))
        return opened

    def read_table(self, source: Any, *arguments: Any, **keywords: Any) -> Table:
        """The same, and all its rows are read at once."""
        return source if is_read(source) else self.open(source, *arguments, **keywords).whole()

    @property
    def row_size(self) -> int:
        """How many numbers a row is encoded as."""
        return self.pixels.channels * self.pixels.size**2 if self.pixels else len(self.slots)

    def encode_inputs(self, table: Table) -> Tensor:
        """(rows, slots), or (rows, channels, size, size) for a column of images."""
        table.header.require(column.name for column in self.inputs)
        if self.pixels:
            return torch.from_numpy(self.pixels.encode(table))
        index = {(column.name, slot.name): place for place, (column, slot) in enumerate(self.slots)}
        encoded = np.empty((len(table), len(self.slots)), np.float32)
        for column in self.inputs:
            places = [index[column.name, slot.name] for slot in column.slots()]
            with np.errstate(over="ignore"):  # the model bounds what float32 cannot hold
                encoded[:, places] = column.encode(table)
        return torch.from_numpy(encoded)

    def encode_targets(self, table: Table) -> dict[str, Tensor]:
        return {column.name: column.encode(table) for column in self.targets}

    def to_plain(self) -> dict[str, Any]:
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Schema:
        """This imports nothing: a stored kind only picks one of the package's own columns."""
        try:
            return cls(**{name: _frozen(value) for name, value in plain.items()})
        except (KeyError, TypeError) as error:
            raise ValueError(f"The checkpoint's schema is damaged or too new ({error}). Upgrade mtl-mwgrad.") from None


def is_read(source: Any) -> bool:
    require_extra("tables", "pandas")
    from mtl_mwgrad.tables.reading.cells import Table

    return isinstance(source, Table)


def _plain(value: Any) -> Any:
    if isinstance(value, Array):
        return {"array": value.tensor}
    if isinstance(value, Column):
        return {"kind": value.kind} | {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _frozen(plain: Any) -> Any:
    if isinstance(plain, dict) and "array" in plain:
        return Array(plain["array"])
    if isinstance(plain, dict):
        return ALL_KINDS[plain["kind"]](**{name: _frozen(value) for name, value in plain.items() if name != "kind"})
    return tuple(map(_frozen, plain)) if isinstance(plain, list) else plain
