"""From the rows of a text file or a sheet to its header and examples."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtl_mwgrad.tables.reading.names import column_key, column_name, is_pattern, matching

#: The header is looked for among this many rows.
HEADER_ROWS = 50
_NUMBER = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Candidate(NamedTuple):
    """A row that may be the header."""

    score: tuple[int, int] = (0, 0)  # how many of the wanted names it has, and how many cells
    number: int = 0
    cells: tuple[str, ...] = ()


def find_header(rows: Iterable[list[str]], wanted: Collection[str]) -> Candidate:
    """The first row that has most of the `wanted` names and patterns. Titles may stand above it."""
    names, patterns = {column_key(name) for name in wanted}, [entry for entry in wanted if is_pattern(entry)]
    first_rows, best = list(islice(rows, HEADER_ROWS)), Candidate()
    for number, row in enumerate(first_rows, 1):
        keys = [column_key(cell) for cell in row]
        if not (filled := set(keys) - {""}):
            continue
        found, width = filled & names, len(filled) + (not keys[0])  # a saved index has no name
        may_be_example = _spans(best.cells, row)
        if may_be_example:  # it is one if it has numbers, or a name that comes again in its column
            recurs = (_recurs(row, place, first_rows[number:]) for place, key in enumerate(keys) if key in found)
            if any(_NUMBER.fullmatch(key) for key in filled - names) or any(recurs):
                continue
        count = len(found)
        if not (may_be_example and best.score[0]):  # examples can match a pattern too
            cells = [column_name(cell) for cell in row if cell.strip()]
            count += sum(bool(matching(entry, cells)) for entry in patterns if column_key(entry) not in filled)
        if count > best.score[0] or (not may_be_example and (count, width) > best.score):
            best = Candidate((count, width), number, tuple(row))
    return best


def _spans(above: tuple[str, ...], row: list[str]) -> bool:
    """Whether `above` is wide enough to be the header of `row`. A title is not."""
    width = max(place for place, cell in enumerate(row, 1) if cell.strip())
    named = sum(bool(cell.strip()) for cell in above)
    return len(above) >= width and named > 0 and named + (not above[0].strip()) > width / 2


def _recurs(row: list[str], place: int, below: list[list[str]]) -> bool:
    return any(other != row and other[place : place + 1] == [row[place]] for other in below)


def require_header(path: Path, found: Candidate) -> None:
    if not found.cells:
        raise ValueError(f"{path} is empty. A table needs a header and rows.")


def collect(
    path: Path, header: Sequence[str], rows: Iterable[list[str]], first: int, delimiter: str | None
) -> tuple[pd.DataFrame, int]:
    """The `rows` that are not empty, numbered from `first` as a spreadsheet shows them, and the count of all.

    A sheet has no `delimiter`, and leaves out the empty cells that end a row.
    """
    width, named = len(header), max(index for index, name in enumerate(header, 1) if name.strip())
    cells: list[str] = []  # one flat list, since a list per row keeps the garbage collector busy
    words: dict[str, str] = {}  # equal cells share one string, which saves memory and time
    numbers, number = [], first - 1
    for number, row in enumerate(rows, first):
        if not (row and (row[0].strip() or "".join(row).strip())):
            continue
        if len(row) != width:
            if delimiter and (len(row) < named or "".join(row[width:]).strip()):
                raise ValueError(_ragged(path, number, row, header[:named], delimiter))
            row = (row + [""] * width)[:width]
        cells += map(words.setdefault, row, row)
        numbers.append(number)
    return pd.DataFrame(np.array(cells, object).reshape(-1, width), numbers, dtype=object), number - first + 1


def with_total_refused(path: Path, header: Sequence[str], frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """A spreadsheet's closing row of sums would pass for an example. It is refused before its frame is given."""
    before = None
    for frame, following in pairwise(chain((frame for frame in frames if len(frame)), [None])):
        assert frame is not None
        if following is None:  # the last piece may hold nothing but the totals
            refuse_total(path, header, frame if before is None else pd.concat([before, frame]))
        yield frame
        before = frame


def refuse_total(path: Path, header: Sequence[str], frame: pd.DataFrame) -> None:
    if len(frame) < 2:
        return
    for place, cell in frame.iloc[-1].items():
        if isinstance(cell, str) and _TOTAL.fullmatch(cell.strip()) and (frame[place] == cell).sum() == 1:
            raise ValueError(
                f"{path}, row {frame.index[-1]}, column {header[place].strip()!r}: {cell!r} looks like a row of "
                "totals. Remove the row or, if it is an example, move it up."
            )


def _ragged(path: Path, number: int, row: list[str], header: Sequence[str], delimiter: str) -> str:
    start = f"{path}, row {number}: {len(row)} cells under a header of {len(header)}"
    if any("\n" in cell for cell in row):
        return f"{start}, and a quote opens a cell of several lines. Correct the quote or the row."
    if len(row) < len(header):
        return f"{start}, so column {header[len(row)].strip()!r} has none. Complete or remove the row."
    return f"{start}, so one lies beyond column {header[-1].strip()!r}. Quote any cell that holds {delimiter!r}."
