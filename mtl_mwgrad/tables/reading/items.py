"""The items of a column of lists, as a table of their own."""

from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.cells import Table

_BRACKETED = r"(?s)^[\[{](.*)[\]}]$"


class Items(NamedTuple):
    table: Table  # it has a row per item, with the number of its cell's row
    rows: np.ndarray  # per item, the place of its cell
    lengths: np.ndarray  # per cell


def taken_apart(table: Table, name: str, separator: str) -> Items:
    lists = _as_lists(table, name) if table.holds_lists(name) else _cut(table, name, separator)
    values, rows = compute.list_flatten(lists), compute.list_parent_indices(lists).to_numpy()
    if pa.types.is_nested(values.type):
        table.refuse(name, ~table.missing(name), "holds lists or records within a list. Flatten them.")
    if not table.holds_lists(name):
        is_item = compute.not_equal(values := compute.utf8_trim(values, " '\""), "")
        values, rows = values.filter(is_item), rows[is_item.to_numpy(zero_copy_only=False)]
    column, flat = values.to_pandas(types_mapper={pa.large_string(): TEXT}.get), copy(table)
    flat.frame = pd.DataFrame({table.header.place(name): column}).set_axis(table.frame.index[rows])
    flat.memory, flat.marks_in_file = {}, set()
    return Items(flat, rows, np.bincount(rows, minlength=len(table)))


def _as_lists(table: Table, name: str) -> pa.Array:
    cells, missing = table.column(name).to_numpy(object), table.missing(name)
    if (odd := ~missing & np.array([not isinstance(cell, list | tuple | set | np.ndarray) for cell in cells])).any():
        table.refuse(name, odd, "is no list, as the column's other cells are. Make it one.")
    try:
        return pa.array(cells, mask=missing)
    except pa.ArrowException:  # items of several types
        return pa.array([None if gap else list(map(str, cell)) for cell, gap in zip(cells, missing, strict=True)])


def _cut(table: Table, name: str, separator: str) -> pa.Array:
    cells = table.text(name)
    words = pa.array(cells.words, pa.large_string())
    lists = compute.split_pattern(compute.replace_substring_regex(words, _BRACKETED, r"\1"), separator)
    return lists.take(pa.array(cells.codes, mask=cells.missing))
