"""Cells that are records. Each field becomes a column, such as `user.age`."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from mtl_mwgrad.tables.reading.joining import typed


def flat(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The record's innermost fields, under names such as `user.age`."""
    for name, cell in record.items():
        if isinstance(cell, dict):
            yield from flat(cell, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", cell


def records_above(name: str) -> list[str]:
    """`a` and `a.b` for `a.b.c`."""
    return [name[:place] for place, sign in enumerate(name) if sign == "."]


def note_filled(row: Mapping[str, Any], is_filled: dict[str, bool]) -> None:
    """Add the row's names to `is_filled`, which says of each whether any row has had a value for it."""
    for name, cell in row.items():
        is_filled[name] = is_filled.get(name, False) or cell is not None


def without_null_records(is_filled: Mapping[str, bool]) -> list[str]:
    """The names of the columns. `user` is none if it is always null, and other rows have `user.age`."""
    records = {record for name in is_filled for record in records_above(name)}
    return [name for name in is_filled if is_filled[name] or name not in records]


def with_fields(frame: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """The frame with the fields in place of each column of dicts. That column stays too if it is `wanted`."""
    places = []
    for place, dtype in enumerate(frame.dtypes.tolist()):
        if dtype.kind == "O" and not isinstance(dtype, (pd.StringDtype, pd.CategoricalDtype)):
            places.append(place)
    if not places or not len(frame):
        return frame
    # The first row rules most columns out, and is far quicker to get than each of them.
    first_row = frame.iloc[:1] if len(frame) > 1 else frame
    first_cells = first_row.take(places, axis=1).to_numpy(object)[0]
    fields = {}
    for place, cell, is_missing in zip(places, first_cells, pd.isna(first_cells), strict=True):
        if is_missing or isinstance(cell, dict):
            fields[place] = _fields(frame.iloc[:, place], frame.columns)
    if not any(fields.values()):
        return frame
    columns = []
    for place, name in enumerate(frame.columns):
        if not fields.get(place) or str(name) in wanted:
            columns.append(frame.iloc[:, place])
        columns += fields.get(place, [])
    return pd.concat(columns, axis=1)


def _fields(column: pd.Series, taken: Collection[object]) -> list[pd.Series]:
    """A column for each field. There are none if the cells are no dicts, hold bytes or have a `taken` name."""
    if not isinstance(next(iter(column.dropna()), None), dict):
        return []
    rows = []
    is_filled: dict[str, bool] = {}
    for cell, is_missing in zip(column, column.isna(), strict=True):
        row = {} if is_missing else dict(flat({column.name: cell}))
        note_filled(row, is_filled)
        rows.append(row)
    names = without_null_records(is_filled)
    holds_bytes = any(isinstance(cell, bytes) for row in rows for cell in row.values())
    if holds_bytes or any(name in taken for name in names):
        return []
    return [typed([row.get(name) for row in rows]).set_axis(column.index).rename(name) for name in names]
