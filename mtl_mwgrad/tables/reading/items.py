"""The items of a column of lists, as a table of their own."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.cells import LIST_TYPES, Table

_BRACKETED = r"(?s)^[\[{](.*)[\]}]$"


class Items(NamedTuple):
    """All items of a column, in the order of their cells."""

    table: Table  # it has a row per item, with the number of its cell's row
    rows: np.ndarray  # per item, the place of its cell
    lengths: np.ndarray  # per cell, how many items it has


def taken_apart(table: Table, name: str, separator: str) -> Items:
    """The `separator` is for a column of text."""
    lists = _as_lists(table, name) if table.holds_lists(name) else _cut(table, name, separator)
    values = compute.list_flatten(lists)
    rows = compute.list_parent_indices(lists).to_numpy()
    if pa.types.is_nested(values.type):
        table.refuse(name, ~table.missing(name), "holds lists or records within a list. Flatten them.")
    if not table.holds_lists(name):
        values = compute.utf8_trim(values, " '\"")
        is_item = compute.not_equal(values, "")
        values = values.filter(is_item)
        rows = rows[is_item.to_numpy(zero_copy_only=False)]
    column = values.to_pandas(types_mapper={pa.large_string(): TEXT}.get)
    frame = pd.DataFrame({table.header.place(name): column}).set_axis(table.frame.index[rows])
    return Items(table.with_cells(frame), rows, np.bincount(rows, minlength=len(table)))


def _as_lists(table: Table, name: str) -> pa.Array:
    cells = table.column(name).to_numpy(object)
    missing = table.missing(name)
    is_odd = ~missing & np.array([not isinstance(cell, LIST_TYPES) for cell in cells])
    if is_odd.any():
        table.refuse(name, is_odd, "is no list, as the column's other cells are. Make it one.")
    try:
        return pa.array(cells, mask=missing)
    except pa.ArrowException:  # the items are of several types, so all become text
        return pa.array([None if gap else list(map(str, cell)) for cell, gap in zip(cells, missing, strict=True)])


def _cut(table: Table, name: str, separator: str) -> pa.Array:
    cells = table.text(name)
    words = pa.array(cells.words, pa.large_string())
    without_brackets = compute.replace_substring_regex(words, _BRACKETED, r"\1")
    lists = compute.split_pattern(without_brackets, separator)
    return lists.take(pa.array(cells.codes, mask=cells.missing))
