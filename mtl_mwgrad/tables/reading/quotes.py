"""The quotes of a delimited file. One that is out of place would make a single cell of many rows."""

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import compute

_OPENED = r'"(?:[^"]|"")*'
_ROWS_TO_COMPARE = 1000
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


def are_plain(text: str, delimiter: str) -> bool:
    """Whether each quote that opens a cell closes it too, without spaces around. All parsers agree on such text."""
    mark = _in_pattern(delimiter)
    cell = rf'(?:{_OPENED}"|{_unquoted_cell(mark)})'
    return '"' not in text or _is_match(rf"(?:{cell}[{mark}\n])*{cell}", text)


def end_within_cell(text: str, delimiter: str) -> bool:
    """Whether a quoted cell is still open. A quote inside a cell, as in 5" nail, opens none."""
    mark = _in_pattern(delimiter)
    cell = rf'(?: *{_OPENED}" *|{_unquoted_cell(mark)})'
    return '"' in text and _is_match(rf"(?:{cell}[{mark}\n])* *{_OPENED}", text)


def refuse_swallowed_rows(path: Path, frame: pd.DataFrame, delimiter: str) -> None:
    """Two stray quotes in one column are valid CSV. They show as a cell whose lines are rows like the others."""
    for place in frame:
        cells = frame[place]
        long_cells = cells[cells.str.contains("\n", regex=False, na=False)]
        shaped = {row: _as_rows(cell, place, frame.shape[1], delimiter) for row, cell in long_cells.items()}
        shaped = {row: lines for row, lines in shaped.items() if lines}
        if not shaped:
            continue
        forms = _usual_forms(frame.drop(list(shaped)))
        alike = [row for row, lines in shaped.items() if _have_forms(lines, forms)]
        # Among many texts of two lines, one may look like rows by chance.
        is_usual_text = len(alike) <= len(long_cells) / 2
        swallowing = [row for row in alike if len(shaped[row]) > 2 or not is_usual_text]
        if swallowing:
            raise ValueError(
                f"{path}, row {swallowing[0]}: a quote opens a cell that takes in the next "
                f"{len(shaped[swallowing[0]]) - 1:,} rows. Remove it and the quote that ends that cell. "
                "If this is one cell, save the table as Parquet."
            )


def _in_pattern(delimiter: str) -> str:
    return r" \t" if delimiter == " " else rf"\x{{{ord(delimiter):x}}}"


def _unquoted_cell(mark: str) -> str:
    return rf' *(?:[^" {mark}\n][^{mark}\n]*)?'


def _is_match(pattern: str, text: str) -> bool:
    """Arrow's regular expressions take linear time and no stack, however long the text is."""
    return compute.match_substring_regex(pa.array([text], pa.large_string()), rf"\A{pattern}\z")[0].as_py()


def _as_rows(cell: str, place: int, width: int, delimiter: str) -> list[list[str]]:
    """The lines of a cell in the column at `place`, if each would fill a row. What is outside the cell is empty."""
    first, *middle, last = cell.split("\n")
    mark = None if delimiter == " " else delimiter
    rows = [line.split(mark) for line in middle if line.strip()]
    rows = [[""] * place + first.split(mark), *rows, last.split(mark) + [""] * (width - place - 1)]
    return rows if all(len(row) == width for row in rows) else []


def _form(cell: str) -> str:
    return _NUMBER.sub("0", cell.strip())


def _usual_forms(frame: pd.DataFrame) -> dict[int, set[str]]:
    """How cells are written, in the columns that have few ways: numbers, dates and categories."""
    rows = frame.iloc[:: len(frame) // _ROWS_TO_COMPARE + 1].fillna("")
    forms = {place: set(map(_form, rows[place])) for place in rows}
    return {place: own for place, own in forms.items() if 0 < len(own) <= max(len(rows) / 2, 1)}


def _have_forms(rows: list[list[str]], forms: dict[int, set[str]]) -> bool:
    fits = [_form(row[place]) in own for row in rows for place, own in forms.items() if row[place].strip()]
    return sum(fits) > len(fits) * 2 / 3
