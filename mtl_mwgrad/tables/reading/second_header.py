"""Finding rows below the header that belong to it, such as a survey's `Response`, or a row of units."""

from collections import Counter

from mtl_mwgrad.tables.reading.cells import Table

MOST_ROWS, FEWEST_ROWS_BELOW = 2, 20


def header_rows(table: Table) -> list[dict[str, str]]:
    """Each such row's cells, in the columns where they cannot be values: among numbers, or among a few categories."""
    if len(table) < MOST_ROWS + FEWEST_ROWS_BELOW:
        return []
    rows: list[dict[str, str]] = [{} for _ in range(MOST_ROWS)]
    ordinary = Counter[int]()
    for name in table.names:
        if table.is_typed(name) or table.column(name).dtype == "category":
            ordinary.update(row for row in range(MOST_ROWS) if not table.missing(name)[row])
        elif not table.holds_lists(name):
            for row, (word, is_odd) in _first_cells(table, name).items():
                rows[row] |= {name: word} if is_odd else {}
                ordinary[row] += not is_odd
    is_header = [len(cells) >= max(2, 2 * ordinary[row]) for row, cells in enumerate(rows)]
    return rows[: [*is_header, False].index(False)]


def _first_cells(table: Table, name: str) -> dict[int, tuple[str, bool]]:
    """Per filled row, its word and whether that is out of place. Nothing, where any word may stand in the column."""
    cells = table.text(name)
    below, first = cells.counts(slice(MOST_ROWS, None)), cells.codes[:MOST_ROWS]
    words = {row: cells.words[code] for row, code in enumerate(first) if code >= 0}
    if all(below[first[row]] for row in words):
        return {row: (word, False) for row, word in words.items()}
    if (below == 1).sum() <= below.sum() / 50:
        is_numbers = all(word[-1].isdigit() for word in cells.words[-20:])
        return {row: (w, not below[first[row]] and not (is_numbers and w[-1].isdigit())) for row, w in words.items()}
    if all(word[-1].isdigit() for word in cells.words[MOST_ROWS:][:200]):
        return {
            row: (word, not any(map(str.isdigit, word[:2])) and not word[-1].isdigit()) for row, word in words.items()
        }
    return {}
