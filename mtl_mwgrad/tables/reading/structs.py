"""Cells that are records. Each field becomes a column, such as `user.age`."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from mtl_mwgrad.tables.reading.joining import typed


def flat(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, cell in record.items():
        if isinstance(cell, dict):
            yield from flat(cell, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", cell


def records_above(name: str) -> list[str]:
    """`a` and `a.b` for `a.b.c`."""
    return [name[:place] for place, sign in enumerate(name) if sign == "."]


def note_filled(row: Mapping[str, Any], is_filled: dict[str, bool]) -> None:
    for name, cell in row.items():
        is_filled[name] = is_filled.get(name, False) or cell is not None


def without_null_records(is_filled: Mapping[str, bool]) -> list[str]:
    """The names, but for those that only stand for a record where it is null."""
    records = {record for name in is_filled for record in records_above(name)}
    return [name for name in is_filled if is_filled[name] or name not in records]


def with_fields(frame: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """With the fields in place of each column of dicts. That column stays too if it is `wanted`."""
    fields = {
        place: _fields(frame.iloc[:, place], frame.columns)
        for place, dtype in enumerate(frame.dtypes)
        if dtype.kind == "O" and not isinstance(dtype, pd.StringDtype | pd.CategoricalDtype)
    }
    if not any(fields.values()):
        return frame
    columns = []
    for place, name in enumerate(frame.columns):
        if not fields.get(place) or str(name) in wanted:
            columns.append(frame.iloc[:, place])
        columns += fields.get(place, [])
    return pd.concat(columns, axis=1)


def _fields(column: pd.Series, taken: Collection[object]) -> list[pd.Series]:
    """Nothing if the cells are no dicts, if they hold bytes, or if the table has such a field as a column already."""
    if not isinstance(next(iter(column.dropna()), None), dict):
        return []
    rows = [
        {} if is_gap else dict(flat({column.name: cell})) for cell, is_gap in zip(column, column.isna(), strict=True)
    ]
    is_filled: dict[str, bool] = {}
    for row in rows:
        note_filled(row, is_filled)
    names = without_null_records(is_filled)
    if any(name in taken for name in names) or any(isinstance(cell, bytes) for row in rows for cell in row.values()):
        return []
    return [typed([row.get(name) for row in rows]).set_axis(column.index).rename(name) for name in names]
