"""The quotes of a delimited file. Arrow overlooks one that is out of place, and makes one cell of many rows.

The patterns run in Arrow, whose regular expressions take linear time and no stack, however long the text is.
"""

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import compute

#: A quoted cell without its closing quote. Within it, a quote is written twice.
_OPENED = r'"(?:[^"]|"")*'
_QUOTED = _OPENED + '"'
_ROWS_TO_COMPARE = 1000
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


def are_plain(text: str, delimiter: str) -> bool:
    """Whether each quote that opens a cell also ends it, without spaces around. Arrow reads such text as it is."""
    end = _end_of_cell(delimiter)
    cell = rf"(?:{_QUOTED}|{_unquoted_cell(delimiter)})"
    return '"' not in text or _is_match(rf"(?:{cell}{end})*{cell}", text)


def end_within_cell(text: str, delimiter: str) -> bool:
    """Whether a quoted cell is still open at the end. A quote inside a cell, as in 5" nail, opens none."""
    return '"' in text and _is_match(rf"{_whole_cells(delimiter)} *{_OPENED}", text)


def without_spaces_around(text: str, delimiter: str) -> str:
    """To Arrow, a cell is quoted only if a quote is its very first character."""
    if delimiter == " ":
        return text
    return _replaced(text, rf"(\A|{_end_of_cell(delimiter)}) *({_QUOTED}) *", r"\1\2")


def refuse_stray_quote(path: Path, text: str, delimiter: str, first: int) -> None:
    """Refuse a quote that opens a cell and does not end it. The rows of the text are numbered from `first`."""
    text += "\n"
    from_stray_quote = _replaced(text, rf"\A{_whole_cells(delimiter)}", "")
    if not from_stray_quote:
        return
    above = text.removesuffix(from_stray_quote)
    outside_quotes = _replaced(above, rf"(\A|{_end_of_cell(delimiter)}) *{_QUOTED}", r"\1")
    number = first + outside_quotes.count("\n")
    raise ValueError(
        f"{path}, row {number}: a quote is out of place, since the cell that it opens does not end with one. "
        "Correct it."
    )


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


def _whole_cells(delimiter: str) -> str:
    """A pattern for any number of cells, each with its end. Spaces may stand around quotes."""
    return rf"(?:(?: *{_QUOTED} *|{_unquoted_cell(delimiter)}){_end_of_cell(delimiter)})*"


def _unquoted_cell(delimiter: str) -> str:
    marks = _marks(delimiter)
    return rf' *(?:[^" {marks}][^{marks}]*)?'


def _end_of_cell(delimiter: str) -> str:
    return f"[{_marks(delimiter)}]"


def _marks(delimiter: str) -> str:
    """The characters that end a cell, as they stand between brackets. Tabs align cells as spaces do."""
    return r" \t\n" if delimiter == " " else rf"\x{{{ord(delimiter):x}}}\n"


def _is_match(pattern: str, text: str) -> bool:
    return compute.match_substring_regex(pa.scalar(text, pa.large_string()), rf"\A{pattern}\z").as_py()


def _replaced(text: str, pattern: str, replacement: str) -> str:
    return compute.replace_substring_regex(pa.scalar(text, pa.large_string()), pattern, replacement).as_py()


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
