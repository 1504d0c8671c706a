"""Finding the header among the first rows of a text file or a sheet. Titles may stand above it."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.tables.reading.names import column_key, column_name, is_pattern, matching
from mtl_mwgrad.tables.reading.records import named_width

#: The header is looked for among this many rows.
HEADER_ROWS = 50
_NUMBER = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")


class HeaderRow(NamedTuple):
    """The row that is taken for the header. It has no cells if all rows are empty."""

    number: int = 0  # the first row has the number 1
    cells: tuple[str, ...] = ()
    names_found: int = 0  # how many of the wanted names and patterns it has
    width: int = 0  # how many columns it names

    @property
    def score(self) -> tuple[int, int]:
        return self.names_found, self.width

    def has_all(self, wanted: Collection[str]) -> bool:
        """Whether no row can have more of the `wanted` names and patterns."""
        return self.names_found >= len(wanted)


def find_header(rows: Iterable[list[str]], wanted: Collection[str]) -> HeaderRow:
    """The first row that has most of the `wanted` names and patterns."""
    wanted_keys = {column_key(name) for name in wanted}
    patterns = [entry for entry in wanted if is_pattern(entry)]
    first_rows = list(islice(rows, HEADER_ROWS))
    best = HeaderRow()
    for number, row in enumerate(first_rows, 1):
        if not any(map(str.strip, row)):
            continue
        may_be_example = _could_head(best.cells, row)
        if may_be_example and best.has_all(wanted):  # only more names would make this row the header
            continue
        keys = [column_key(cell) for cell in row]
        filled = set(keys) - {""}
        if not filled:
            continue
        if may_be_example and _is_example(row, keys, wanted_keys, below=first_rows[number:]):
            continue
        names_found = len(filled & wanted_keys)
        # An example can match a pattern by chance, so that does not count against a header with a wanted name.
        if not (may_be_example and best.names_found):
            names_found += _count_matching(patterns, row, filled)
        has_saved_index = not keys[0]
        candidate = HeaderRow(number, tuple(row), names_found, width=len(filled) + has_saved_index)
        if candidate.names_found > best.names_found or (candidate.score > best.score and not may_be_example):
            best = candidate
    return best


def require_header(path: Path, found: HeaderRow) -> None:
    if not found.cells:
        raise ValueError(f"{path} is empty. A table needs a header and rows.")


def _could_head(above: Sequence[str], row: list[str]) -> bool:
    """Whether `above` is wide enough to be the header of `row`. A title is not."""
    width = named_width(row)
    named = sum(bool(cell.strip()) for cell in above)
    if len(above) < width or not named:
        return False
    has_saved_index = not above[0].strip()
    return named + has_saved_index > width / 2


def _is_example(row: list[str], keys: list[str], wanted_keys: set[str], below: list[list[str]]) -> bool:
    """Whether the row has numbers, or has a wanted name that comes again further down in its column."""
    if any(_NUMBER.fullmatch(key) for key in set(keys) - wanted_keys):
        return True
    return any(key in wanted_keys and _recurs(row, place, below) for place, key in enumerate(keys) if key)


def _recurs(row: list[str], place: int, below: list[list[str]]) -> bool:
    return any(other != row and other[place : place + 1] == [row[place]] for other in below)


def _count_matching(patterns: list[str], row: list[str], keys: set[str]) -> int:
    """How many patterns match a cell of the row. One that stands there as it is has counted as a name already."""
    names = [column_name(cell) for cell in row if cell.strip()]
    return sum(bool(matching(pattern, names)) for pattern in patterns if column_key(pattern) not in keys)
