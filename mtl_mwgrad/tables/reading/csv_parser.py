"""Arrow's CSV parser, which takes every delimited file apart. All cells stay text, and an empty one is null.

Arrow wants rows of one width. It sets any other row aside, and that row is parsed again once its width is mended.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from pyarrow import csv

#: Arrow counts the bytes of a block in 32 bits.
_LARGEST_BLOCK = 2**30


def parse(text: str, delimiter: str, width: int, mend: Callable[[csv.InvalidRow], str]) -> pa.Table:
    """All rows of the text, with the empty ones.

    Args:
        mend: Gives the text of a row of another width with `width` cells, or raises an error.
    """
    table, uneven = _read(text, delimiter, width)
    if not uneven:
        return table
    mended, _ = _read("".join(mend(row) + "\n" for row in uneven), delimiter, width)
    is_mended = np.zeros(len(table) + len(mended), bool)
    is_mended[[row.number - 1 for row in uneven]] = True
    places = np.concatenate([np.flatnonzero(~is_mended), np.flatnonzero(is_mended)])
    return pa.concat_tables([table, mended]).take(places.argsort())


def first_rows(text: str, delimiter: str, count: int) -> list[list[str]]:
    """The first `count` rows, each with as many cells as it has. An empty line has none."""
    single_cells, wider = _read(text, delimiter, width=1)
    rows = [[cell] if cell else [] for cell in single_cells.column(0).to_pylist()]
    wider = [row for row in wider if row.number <= count]
    if wider:
        widest = max(row.actual_columns for row in wider)
        # The rows are filled up at their start, since the last one may end within quotes.
        filled_up = "\n".join(delimiter * (widest - row.actual_columns) + row.text for row in wider)
        table, _ = _read(filled_up, delimiter, widest)
        columns = [column.to_pylist() for column in table.columns]
        for place, row in enumerate(wider):
            cells = [column[place] or "" for column in columns[-row.actual_columns :]]
            rows.insert(row.number - 1, cells)
    return rows[:count]


def _read(text: str, delimiter: str, width: int) -> tuple[pa.Table, list[csv.InvalidRow]]:
    """The rows that have `width` cells or are empty lines, and the other rows, which are numbered from 1."""
    uneven = []

    def set_aside(row: csv.InvalidRow) -> str:
        uneven.append(row)
        return "skip"

    data = text.encode() if text.endswith("\n") else f"{text}\n".encode()
    names = [str(place) for place in range(width)]
    table = csv.read_csv(
        pa.BufferReader(data),
        # With threads, Arrow does not number the rows that it sets aside.
        csv.ReadOptions(column_names=names, block_size=min(len(data) + 1, _LARGEST_BLOCK), use_threads=False),
        csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), null_values=[""], strings_can_be_null=True
        ),
    )
    return table, uneven
