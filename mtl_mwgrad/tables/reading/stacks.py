"""Reading the columns of a short table as one long column, since each call costs more than a few cells do."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtl_mwgrad.tables.reading.cells import Table

#: A stack has at most this many cells. So a long table's columns are read one by one, and their cells are not copied.
MOST_CELLS = 2**12
_OBJECTS = np.dtype(object)


class Stack(NamedTuple):
    """Some columns, one below the other, as the column `name` of a `table`. A single column stays in its own table."""

    members: list[int]  # their places among the names that were asked for
    table: Table
    name: str


def stacks(table: Table, names: Sequence[str], with_text: bool) -> Iterator[Stack]:
    """Each of the columns in one stack, where its cells read as they do by themselves.

    Args:
        with_text: Whether text is stacked too. That is not for reading numbers, as each column has its decimal mark.
    """
    most_columns = MOST_CELLS // max(len(table), 1)
    if min(len(names), most_columns) < 2:
        yield from (Stack([member], table, name) for member, name in enumerate(names))
        return
    positions = table.frame.columns.get_indexer(np.array(table.header.require(names)))
    dtypes = table.frame.dtypes.to_numpy()[positions]
    # A number among the `missing_values` is looked for in text too.
    for dtype, alike in _by_dtype(dtypes, with_text and not table.missing_values).items():
        size = 1 if dtype is None else most_columns
        for start in range(0, len(alike), size):
            members = alike[start : start + size]
            name = names[members[0]]
            yield Stack(members, table if len(members) == 1 else _stacked(table, positions[members], dtype), name)


def _stacked(table: Table, positions: np.ndarray, dtype: Any) -> Table:
    """The frame's columns at these `positions`, under the name of the first."""
    columns = table.frame.take(positions, axis=1)
    cells = columns.to_numpy(dtype if isinstance(dtype, np.dtype) else object).ravel("F")
    return table.with_cells(pd.Series(cells, dtype=dtype).to_frame(columns.columns[0]))


def _by_dtype(dtypes: np.ndarray, with_text: bool) -> dict[Any, list[int]]:
    """The dtype of each stack and the places of its columns. Those that cannot be stacked are listed under None."""
    # Columns mostly share their dtype's very object, and pandas is slow to hash and to compare its own dtypes.
    same: dict[int, list[int]] = {}
    for place, identity in enumerate(map(id, dtypes)):
        same.setdefault(identity, []).append(place)
    groups: dict[Any, list[int]] = {}
    for places in same.values():
        groups.setdefault(_stacked_dtype(dtypes[places[0]], with_text), []).extend(places)
    return groups


def _stacked_dtype(dtype: Any, with_text: bool) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):  # beside a missing cell, whole numbers would become floats
        return _OBJECTS if with_text and dtype.categories.inferred_type == "string" else None
    if isinstance(dtype, pd.StringDtype) or dtype.kind == "U":
        return _OBJECTS if with_text else None
    if isinstance(dtype, pd.SparseDtype):
        return None
    if dtype.kind in "iuf":
        return dtype
    return dtype if with_text and (dtype.kind == "b" or dtype == _OBJECTS) else None
