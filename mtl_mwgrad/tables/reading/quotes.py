"""The quotes of a delimited file. Arrow overlooks one that is out of place, and makes one cell of many rows."""

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import compute

#: A quoted cell without its closing quote. Within it, a quote is written twice.
_OPENED = r'"[^"]*(?:""[^"]*)*'
_ROWS_TO_COMPARE = 1000
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


def are_plain(text: str, delimiter: str) -> bool:
    """Whether each quote that opens a cell also ends it, without spaces around. This test is quick on any text."""
    mark = _in_pattern(delimiter)
    cell = rf'(?:{_OPENED}"|{_unquoted_cell(mark)})'
    return '"' not in text or _is_match(rf"(?:{cell}[{mark}\n])*{cell}", text)


def end_within_cell(text: str, delimiter: str) -> bool:
    """Whether a quoted cell is still open at the end. A quote inside a cell, as in 5" nail, opens none."""
    mark = _in_pattern(delimiter)
    cell = rf'(?: *{_OPENED}" *|{_unquoted_cell(mark)})'
    return '"' in text and _is_match(rf"(?:{cell}[{mark}\n])* *{_OPENED}", text)


def without_spaces_around(text: str, delimiter: str) -> str:
    """To Arrow, a cell is quoted only if a quote is its very first character."""
    return _opening_quote(delimiter).sub(lambda found: found["cell"] or found[0], text)


def refuse_stray_quote(path: Path, text: str, delimiter: str, first: int) -> None:
    """Refuse a quote that opens a cell and does not end it. The rows of the text are numbered from `first`."""
    breaks_in_cells = 0
    for found in _opening_quote(delimiter).finditer(text):
        if found["cell"] is None:
            number = first + text.count("\n", 0, found.start()) - breaks_in_cells
            raise ValueError(
                f"{path}, row {number}: a quote is out of place, since the cell that it opens does not end with one. "
                "Correct it."
            )
        breaks_in_cells += found["cell"].count("\n")


def refuse_swallowed_rows(path: Path, frame: pd.DataFrame, delimiter: str) -> None:
    """Two stray quotes in one column are valid CSV. They show as a cell whose lines are rows like the others."""
    for place in frame:
        cells = frame[place]
        long_cells = cells[cells.str.contains("\n", regex=False, na=False)]
        suspects = {}
        for number, cell in long_cells.items():
            rows = _as_rows(cell, place, frame.shape[1], delimiter)
            if all(len(row) == frame.shape[1] for row in rows):
                suspects[number] = rows
        if not suspects:
            continue
        forms = _usual_forms(frame.drop(list(suspects)))
        suspects = {number: rows for number, rows in suspects.items() if _have_forms(rows, forms)}
        # Among many texts of two lines, one may look like rows by chance.
        is_usual_text = len(suspects) <= len(long_cells) / 2
        for number, rows in suspects.items():
            if len(rows) > 2 or not is_usual_text:
                raise ValueError(
                    f"{path}, row {number}: a quote opens a cell that takes in the next {len(rows) - 1:,} rows. "
                    "Remove it and the quote that ends that cell. If this is one cell, save the table as Parquet."
                )


def _opening_quote(delimiter: str) -> re.Pattern[str]:
    """Finds each cell that begins with a quote, with the spaces around it. A stray quote has no group `cell`."""
    mark = re.escape(delimiter)
    at_start = rf"(?<![^{mark}\n])"
    at_end = rf"(?![^{mark}\n])"
    return re.compile(rf'{at_start} *(?:(?P<cell>{_OPENED}") *{at_end}|")')


def _in_pattern(delimiter: str) -> str:
    """The delimiter as it stands between the brackets of a pattern of Arrow's. Tabs align cells as spaces do."""
    return r" \t" if delimiter == " " else rf"\x{{{ord(delimiter):x}}}"


def _unquoted_cell(mark: str) -> str:
    return rf' *(?:[^" {mark}\n][^{mark}\n]*)?'


def _is_match(pattern: str, text: str) -> bool:
    """Arrow's regular expressions take linear time and no stack, however long the text is."""
    return compute.match_substring_regex(pa.array([text], pa.large_string()), rf"\A{pattern}\z")[0].as_py()


def _as_rows(cell: str, place: int, width: int, delimiter: str) -> list[list[str]]:
    """The rows that the lines of a cell in the column at `place` would be. What lies outside the cell is empty."""
    mark = None if delimiter == " " else delimiter
    lines = cell.split("\n")
    first = [""] * place + lines[0].split(mark)
    middle = [line.split(mark) for line in lines[1:-1] if line.strip()]
    last = lines[-1].split(mark) + [""] * (width - place - 1)
    return [first, *middle, last]


def _form(cell: str) -> str:
    """How a cell is written, whatever numbers it holds: 2024-01-31 has the form of 1999-12-01."""
    return _NUMBER.sub("0", cell.strip())


def _usual_forms(frame: pd.DataFrame) -> dict[int, set[str]]:
    """The forms of the columns that have few of them, as numbers, dates and categories do."""
    rows = frame.iloc[:: len(frame) // _ROWS_TO_COMPARE + 1].fillna("")
    most = max(len(rows) / 2, 1)
    forms = {place: set(map(_form, rows[place])) for place in rows}
    return {place: own for place, own in forms.items() if 0 < len(own) <= most}


def _have_forms(rows: list[list[str]], forms: dict[int, set[str]]) -> bool:
    """Whether most filled cells of the rows have a usual form of their column."""
    fits = []
    for place, usual in forms.items():
        fits += [_form(row[place]) in usual for row in rows if row[place].strip()]
    return sum(fits) > len(fits) * 2 / 3
