"""Finding rows below the header that belong to it, such as a survey's `Response`, or a row of units."""

from typing import NamedTuple

from mtl_mwgrad.tables.reading.cells import Table

#: So many rows may belong to the header.
MOST_ROWS = 2
#: It takes so many other rows to tell what is out of place.
FEWEST_ROWS_BELOW = 20


class _FirstCell(NamedTuple):
    row: int
    word: str
    is_odd: bool  # whether it cannot be a value of its column


def header_rows(table: Table) -> list[dict[str, str]]:
    """For each such row, its cells that cannot be values, by the names of their columns.

    A row belongs to the header if at least two of its cells are odd, and twice as many as are ordinary.
    """
    if len(table) < MOST_ROWS + FEWEST_ROWS_BELOW:
        return []
    odd_cells: list[dict[str, str]] = [{} for _ in range(MOST_ROWS)]
    ordinary = [0] * MOST_ROWS
    for name in table.names:
        for row, word, is_odd in _first_cells(table, name):
            if is_odd:
                odd_cells[row][name] = word
            else:
                ordinary[row] += 1
    rows = []
    for cells, count in zip(odd_cells, ordinary, strict=True):
        if len(cells) < max(2, 2 * count):
            break
        rows.append(cells)
    return rows


def _first_cells(table: Table, name: str) -> list[_FirstCell]:
    """The filled cells of the column's first rows. None are given if any word may stand in the column."""
    if table.is_typed(name) or table.column(name).dtype == "category":
        return [_FirstCell(row, "", is_odd=False) for row in range(MOST_ROWS) if not table.missing(name)[row]]
    if table.holds_lists(name):
        return []
    cells = table.text(name)
    counts_below = cells.counts(slice(MOST_ROWS, None))
    words = {row: cells.words[code] for row, code in enumerate(cells.codes[:MOST_ROWS]) if code >= 0}
    odd_rows = {row for row in words if not counts_below[cells.codes[row]]}
    if odd_rows:
        has_few_values = (counts_below == 1).sum() <= counts_below.sum() / 50
        if has_few_values:
            if _end_in_digits(cells.words[-20:]):  # among numbers, a new number is no surprise
                odd_rows = {row for row in odd_rows if not words[row][-1].isdigit()}
        elif _end_in_digits(cells.words[MOST_ROWS:][:200]):
            odd_rows = {row for row, word in words.items() if not _may_be_number(word)}
        else:
            return []
    return [_FirstCell(row, word, row in odd_rows) for row, word in words.items()]


def _end_in_digits(words: list[str]) -> bool:
    return all(word[-1].isdigit() for word in words)


def _may_be_number(word: str) -> bool:
    """Whether there is a digit at its end, or at its start but for a sign."""
    return any(map(str.isdigit, word[:2] + word[-1]))
