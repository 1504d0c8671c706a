"""The rows below the header of a text file or a sheet: which are left out, and which are refused."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


def named_width(cells: Sequence[str]) -> int:
    """How many cells there are up to the last one that is not empty."""
    return max(count for count, cell in enumerate(cells, 1) if cell.strip())


def collect(rows: Iterable[list[str]], width: int, first: int) -> pd.DataFrame:
    """The rows that are not empty, numbered from `first` as a spreadsheet shows them.

    Each is cut or filled up to `width` cells.
    """
    cells: list[str] = []  # one flat list, since a list per row keeps the garbage collector busy
    words: dict[str, str] = {}  # equal cells share one string, which saves memory and time
    numbers = []
    for number, row in enumerate(rows, first):
        if not any(map(str.strip, row)):
            continue
        if len(row) != width:
            row = (row + [""] * width)[:width]
        cells += map(words.setdefault, row, row)
        numbers.append(number)
    return pd.DataFrame(np.array(cells, object).reshape(-1, width), numbers, dtype=object)


def ragged_row(where: str, text: str, count: int, header: Sequence[str], delimiter: str) -> ValueError:
    """The error for a row whose `text` has `count` cells, which are too few or too many."""
    names = [name.strip() for name in header[: named_width(header)]]
    start = f"{where}: {count} cells under a header of {len(names)}"
    if "\n" in text:
        return ValueError(f"{start}, and a quote opens a cell of several lines. Correct the quote or the row.")
    if count < len(names):
        return ValueError(f"{start}, so column {names[count]!r} has none. Complete or remove the row.")
    return ValueError(f"{start}, so one lies beyond column {names[-1]!r}. Quote any cell that holds {delimiter!r}.")


def with_total_refused(path: Path, header: Sequence[str], frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The frames that have rows. Each is held back until the next one comes, so that the last can be checked first."""
    last_two: list[pd.DataFrame] = []
    for frame in frames:
        if len(frame):
            yield from last_two[-1:]
            last_two = [*last_two[-1:], frame]
    if last_two:
        # The last frame may hold nothing but the totals.
        refuse_total(path, header, last_two[0] if len(last_two) == 1 else pd.concat(last_two))
        yield last_two[-1]


def refuse_total(path: Path, header: Sequence[str], frame: pd.DataFrame) -> None:
    """A spreadsheet's closing row of sums would pass for an example."""
    if len(frame) < 2:
        return
    for place, cell in frame.iloc[-1].items():
        if isinstance(cell, str) and _TOTAL.fullmatch(cell.strip()) and (frame[place] == cell).sum() == 1:
            raise ValueError(
                f"{path}, row {frame.index[-1]}, column {header[place].strip()!r}: {cell!r} looks like a row of "
                "totals. Remove the row or, if it is an example, move it up."
            )
