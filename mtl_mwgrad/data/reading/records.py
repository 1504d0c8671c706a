"""From the rows of a text file or a sheet to its header and examples."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.data.reading.names import column_key, is_pattern, matching

#: The header is looked for among this many rows.
HEADER_ROWS = 50
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Records(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    numbers: list[int]  # of the rows, as a spreadsheet shows them
    delimiter: str | None


class Candidate(NamedTuple):
    """A row that may be the header."""

    score: tuple[int, int] = (0, 0)  # how many of the wanted names it has, and how many cells
    number: int = 0
    cells: tuple[str, ...] = ()


def find_header(rows: Iterable[list[str]], wanted: Collection[str]) -> Candidate:
    """The first row that has most of the `wanted` names and patterns."""
    entries, best = {column_key(name) for name in wanted}, Candidate()
    for number, row in zip(range(1, HEADER_ROWS + 1), rows, strict=False):
        if keys := {column_key(cell) for cell in row} - {""}:
            found = len(keys & entries)
            # Examples can match a pattern too, and outnumber a header with blanks. Rows above them are narrower.
            is_example = best.score[0] and best.score[1] > len(row) / 2
            if not is_example:
                found += sum(bool(matching(entry, keys)) for entry in entries - keys if is_pattern(entry))
            if (found, len(keys)) > best.score:
                best = Candidate((found, len(keys)), number, tuple(row))
    return best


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
