"""What reads one file, or one table in memory, and the limits on what a small file may unpack to."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

MAX_ROW_BYTES, MAX_ROW_CELLS, MAX_CELL_BYTES = 2**24, 1_000_000, 2**22
#: For what cannot be read in pieces: a workbook, or a Parquet file within an archive.
MAX_BYTES, MAX_CELLS = 256 * 2**20, 50_000_000
#: About what a typed cell takes in memory while it is read, and what a byte of a text file takes.
CELL_MEMORY, TEXT_MEMORY = 32, 16
FORMATS = "CSV, TSV, text aligned by spaces, JSON Lines, ARFF, Parquet or .xlsx"
#: Declared for a column whose digits are no amounts.
STRING = "string"


class Reader:
    path: Path | None = None
    names: Sequence[Any]
    #: A file has no more rows than this.
    rows: int
    #: As in a `Table`.
    semicolons = False
    percentages: Collection[int] = ()
    #: What the file's header says of its columns, by their places: a kind, or `STRING`, and the values that may occur.
    declared_kinds: Mapping[int, str] = {}
    declared_values: Mapping[int, Collection[str]] = {}
    #: Whether a file need not name a column that is empty in all its rows.
    may_omit_columns = False

    def is_null(self, place: int) -> bool:
        """Whether the column is known to have no value at all. It may then stand for a record that is always null."""
        return False

    def memory(self, places: Sequence[int]) -> int:
        """About how many bytes it takes to read the columns at `places` at once."""
        return CELL_MEMORY * self.rows * len(places)

    def kept_share(self, places: Sequence[int]) -> float:
        """About how much of that `memory` the columns at `places` still take once they are read."""
        return 1.0

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        """About so many `rows` at a time, or all. The index numbers them, and the columns are called by their places.

        A reader that has to take all columns apart may give more than the `places`.
        """
        raise NotImplementedError


class FrameReader(Reader):
    def __init__(self, frame: pd.DataFrame, path: Path | None = None, percentages: Collection[int] = ()) -> None:
        self.frame, self.path, self.percentages = frame, path, percentages
        self.names, self.rows = list(frame.columns), len(frame)

    def is_null(self, place: int) -> bool:
        return bool(self.frame.iloc[:, place].isna().all())

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        step = rows or self.rows or 1
        for start in range(0, self.rows, step):
            yield self.frame.iloc[start : start + step].set_axis(range(len(self.names)), axis=1)


def beyond_limit(where: object, what: str, limit: int, unit: str = "bytes") -> ValueError:
    size = f"{limit // 2**20} MiB" if unit == "bytes" and limit >= 2**20 else f"{limit:,} {unit}"
    cure = (
        "Save it as CSV or Parquet, unpacked" if what == "it" else "Shorten it, or leave out the columns that fill it"
    )
    return ValueError(f"{where}: {what} is beyond the limit of {size}. {cure}.")


def unknown_format(path: Path, found: str) -> ValueError:
    return ValueError(f"{path} is in a format that cannot be read: {found}. Save it as {FORMATS}.")
