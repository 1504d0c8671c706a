"""From the rows of a text file or a sheet to its header and examples."""

import re
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.data.reading.names import column_key, column_name, is_pattern, matching

#: The header is looked for among this many rows.
HEADER_ROWS = 50
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Records(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    numbers: list[int]  # of the rows, as a spreadsheet shows them
    delimiter: str | None
    percentages: frozenset[int] = frozenset()  # the places of the columns in which a workbook shows 0.12 as 12%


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
        found = filled & names
        may_be_example = _spans(best.cells, row)
        if may_be_example:  # a word that comes again in its column is a value, even if a column has that name
            below = first_rows[number:]
            found -= {key for place, key in enumerate(keys) if key in found and _recurs(row, place, below)}
        count = len(found)
        if not (may_be_example and best.score[0]):  # examples can match a pattern too
            cells = [column_name(cell) for cell in row if cell.strip()]
            count += sum(bool(matching(entry, cells)) for entry in patterns if column_key(entry) not in filled)
        if count > best.score[0] or (not may_be_example and (count, len(filled)) > best.score):
            best = Candidate((count, len(filled)), number, tuple(row))
    return best


def _spans(above: tuple[str, ...], row: list[str]) -> bool:
    """Whether `above` is wide enough to be the header of `row`. A title is not. A saved index has no name."""
    width = max(place for place, cell in enumerate(row, 1) if cell.strip())
    named = sum(bool(cell.strip()) for cell in above)
    return len(above) >= width and named > 0 and named + (not above[0].strip()) > width / 2


def _recurs(row: list[str], place: int, below: list[list[str]]) -> bool:
    return any(other != row and other[place : place + 1] == [row[place]] for other in below)


def collect(path: Path, found: Candidate, below: Iterable[list[str]], delimiter: str | None, max_cells: int) -> Records:
    """The rows `below` the header. A sheet has no `delimiter`, and leaves out the empty cells that end a row."""
    if not found.cells:
        raise ValueError(f"{path} is empty. A table needs a header and rows.")
    header, width = list(found.cells), len(found.cells)
    named = max(index for index, name in enumerate(header, 1) if name.strip())
    rows, numbers = [], []
    for number, row in enumerate(below, found.number + 1):
        if not "".join(row).strip():
            continue
        if len(row) != width:
            if delimiter and (len(row) < named or "".join(row[width:]).strip()):
                raise ValueError(_ragged(path, number, row, header[:named], delimiter))
            row = (row + [""] * width)[:width]
        rows.append(row)
        numbers.append(number)
        if len(rows) * width > max_cells:
            raise too_many_cells(path, max_cells)
    _refuse_total(path, header, rows, numbers)
    return Records(header, rows, numbers, delimiter)


def too_many_cells(path: Path, max_cells: int) -> ValueError:
    return ValueError(f"{path} has more than the limit of {max_cells:,} cells. Drop rows or columns.")


def _refuse_total(path: Path, header: list[str], rows: list[list[str]], numbers: list[int]) -> None:
    """A spreadsheet's closing row of sums would pass for an example."""
    for column, cell in enumerate(rows[-1] if len(rows) > 1 else []):
        if _TOTAL.fullmatch(cell.strip()) and sum(row[column] == cell for row in rows) == 1:
            raise ValueError(
                f"{path}, row {numbers[-1]}, column {header[column].strip()!r}: {cell!r} looks like a row of totals. "
                "Remove the row or, if it is an example, move it up."
            )


def _ragged(path: Path, number: int, row: list[str], header: list[str], delimiter: str) -> str:
    start = f"{path}, row {number}: {len(row)} cells under a header of {len(header)}"
    if len(row) < len(header):
        return f"{start}, so column {header[len(row)].strip()!r} has none. Complete or remove the row."
    return f"{start}, so one lies beyond column {header[-1].strip()!r}. Quote any cell that holds {delimiter!r}."
