"""The interface of all readers, and the limits on what a small file may unpack to."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtl_mwgrad.tables.reading.joining import index_of_files

MAX_ROW_BYTES = 16 * 2**20
MAX_ROW_CELLS = 1_000_000
MAX_CELL_BYTES = 4 * 2**20
#: The limits of what cannot be read in pieces: a workbook, or a Parquet file within an archive.
MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000
#: About how many bytes of memory a typed cell takes while it is read.
CELL_MEMORY = 32
#: About how many bytes of memory a byte of a text file takes while it is read.
TEXT_MEMORY = 16
FORMATS = "CSV, TSV, text aligned by spaces, JSON Lines, ARFF, Parquet or .xlsx"
#: The declared kind of a column that is text even if it holds only digits.
STRING = "string"


class Reader(ABC):
    """Reads one file, or one table in memory, in pieces. A column is known by its place in `names`."""

    path: Path | None = None
    #: The header's cells as they are stored. A DataFrame's need not be text.
    names: Sequence[Any]
    #: The table has at most this many rows.
    rows: int
    #: Whether the cells are separated by semicolons, which often go with decimal commas.
    semicolons = False
    #: The places of the columns in which a workbook shows 0.12 as 12%.
    percentages: Collection[int] = ()
    #: By their places, the columns for which the file's header gives a kind or `STRING`.
    declared_kinds: Mapping[int, str] = {}
    #: By their places, the columns for which the file's header lists the values that may occur.
    declared_values: Mapping[int, Collection[str]] = {}
    #: Whether a file need not name a column that is empty in all its rows.
    may_omit_columns = False

    @abstractmethod
    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        """The columns at `places`, in pieces of about so many `rows`, or with None in a single piece.

        The index of a piece holds the numbers of its rows, and its columns are called by their places. A reader
        that has to take all columns apart may give more than were asked for.
        """

    def is_like(self, other: "Reader") -> bool:
        """Whether the other file has the same columns, stored in the same way. Such files may share a piece."""
        return False

    def frames_of_all(self, readers: Sequence["Reader"], places: Sequence[int]) -> Iterator[pd.DataFrame]:
        """All rows of some small files that are like this one, in few pieces. An index has files and rows' numbers."""
        frames = ((reader.path, frame) for reader in readers for frame in reader.frames(places, None))
        # Joining whole numbers with floats would round a long id.
        for _, alike in groupby(frames, lambda pair: pair[1].dtypes.tolist()):
            files, parts = zip(*alike, strict=True)
            numbers = np.concatenate([part.index for part in parts])
            index = index_of_files(files, list(map(len, parts)), numbers)
            yield pd.concat(parts, ignore_index=True).set_axis(index)

    def is_null(self, place: int) -> bool:
        """Whether the column is known to have no value at all. It may then stand for a record that is always null."""
        return False

    def memory(self, places: Sequence[int]) -> int:
        """About how many bytes it takes to read the columns at `places` in a single piece."""
        return CELL_MEMORY * self.rows * len(places)

    def kept_share(self, places: Sequence[int]) -> float:
        """About how much of that `memory` the columns at `places` still take once they are read."""
        return 1.0


class FrameReader(Reader):
    """Reads a DataFrame, which is the user's own or holds a workbook's sheet."""

    def __init__(self, frame: pd.DataFrame, path: Path | None = None, percentages: Collection[int] = ()) -> None:
        self.frame = frame
        self.path = path
        self.percentages = percentages
        self.names = frame.columns.tolist()
        self.rows = len(frame)

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        step = rows or self.rows or 1
        for start in range(0, self.rows, step):
            piece = self.frame if step >= self.rows else self.frame.iloc[start : start + step]
            yield piece.set_axis(range(len(self.names)), axis=1)

    def is_null(self, place: int) -> bool:
        return bool(self.frame.iloc[:, place].isna().all())


def beyond_limit(where: Path | str, what: str, limit: int, unit: str = "bytes") -> ValueError:
    """The error for a row or a cell that is too large."""
    return ValueError(
        f"{where}: {what} is beyond the limit of {_amount(limit, unit)}. "
        "Shorten it, or leave out the columns that fill it."
    )


def too_large(path: Path, limit: int, unit: str = "bytes") -> ValueError:
    """The error for a file that cannot be read in pieces, and is too large to be read whole."""
    return ValueError(f"{path}: it is beyond the limit of {_amount(limit, unit)}. Save it as CSV or Parquet, unpacked.")


def unknown_format(path: Path, found: str) -> ValueError:
    return ValueError(f"{path} is in a format that cannot be read: {found}. Save it as {FORMATS}.")


def _amount(count: int, unit: str) -> str:
    if unit == "bytes" and count >= 2**20:
        return f"{count // 2**20} MiB"
    return f"{count:,} {unit}"
