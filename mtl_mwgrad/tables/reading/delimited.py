"""CSV, TSV, and text whose cells are aligned by spaces."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow.csv import InvalidRow

from mtl_mwgrad.tables.reading import csv_parser, quotes, reader
from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.header_search import HEADER_ROWS, HeaderRow, find_header, require_header
from mtl_mwgrad.tables.reading.reader import beyond_limit, unknown_format
from mtl_mwgrad.tables.reading.records import named_width, ragged_row, with_total_refused
from mtl_mwgrad.tables.reading.text import TextFile, TextReader, without_end_mark

DELIMITERS = ",;\t|"
#: The name of the first column, if rows that are aligned by spaces begin with a cell that the header does not name.
KEY = "key"
#: A first line by which a file tells Excel its delimiter.
_SEPARATOR_LINE = re.compile(r'(?i)"?sep=([\t -!#-~])"?(?=\n)')
#: The rows that are searched for the header are taken from this many lines, since a cell may have several.
_FIRST_LINES = 20 * HEADER_ROWS


class _Layout(NamedTuple):
    """How the start of a file reads with one delimiter."""

    delimiter: str
    rows: list[list[str]]
    header: HeaderRow

    @property
    def rows_of_data(self) -> list[list[str]]:
        return [row for row in self.rows[self.header.number :] if row]


class DelimitedReader(TextReader):
    """The header is the row that names most of the `wanted` columns, which also settles the delimiter."""

    def __init__(self, file: TextFile, wanted: Collection[str]) -> None:
        super().__init__(file)
        head = without_end_mark(file.head())
        if max(map(head.count, DELIMITERS)) > 2 * reader.MAX_ROW_CELLS:
            raise beyond_limit(self.path, "one of the first rows", reader.MAX_ROW_CELLS, "cells")
        layout = _best_layout(head, wanted)
        require_header(self.path, layout.header)
        if wanted and not layout.header.names_found and not _looks_like_a_table(layout):
            raise unknown_format(self.path, f"it has no column {next(iter(wanted))!r} under any delimiter")
        self.delimiter = layout.delimiter
        self.semicolons = layout.delimiter == ";"
        self.names = layout.header.cells
        self.rows_above = layout.header.number
        self.lines_above = sum(1 + "".join(row).count("\n") for row in layout.rows[: self.rows_above])
        self._named_width = named_width(self.names)

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        return with_total_refused(self.path, self.names, super().frames(places, rows))

    def rest_of_row(self, block: str, text: IO[str]) -> str:
        is_open = quotes.end_within_cell(block, self.delimiter)
        lines = []
        size = 0
        while is_open and size < reader.MAX_CELL_BYTES:
            line = text.readline()
            if not line:
                break
            if '"' in line:
                is_open = quotes.end_within_cell(f'"{line}', self.delimiter)
            lines.append(line)
            size += len(line)
        return "".join(lines)

    def parse(self, block: str, first: int) -> tuple[pd.DataFrame, int]:
        if self.delimiter == " ":
            block = _single_spaced(block)
        if not quotes.are_plain(block, self.delimiter):
            quotes.refuse_stray_quote(self.path, block, self.delimiter, first)
            block = quotes.without_spaces_around(block, self.delimiter)
        table = csv_parser.parse(block, self.delimiter, len(self.names), partial(self._mended, first=first))
        self._refuse_long_cells(table, first)

        frame = table.to_pandas(types_mapper={pa.large_string(): TEXT}.get, use_threads=False)
        frame.columns = pd.RangeIndex(len(self.names))
        frame.index = pd.RangeIndex(first, first + len(table))
        is_empty = _are_empty(table)
        if is_empty.any():
            frame = frame[~is_empty]
        has_cells_of_several_lines = len(table) <= block.count("\n", 0, -1)
        if has_cells_of_several_lines:
            quotes.refuse_swallowed_rows(self.path, frame, self.delimiter)
        return frame, len(table)

    def _mended(self, row: InvalidRow, first: int) -> str:
        """A row may be empty, have empty cells beyond the header, or lack last columns that have no name."""
        surplus = row.actual_columns - row.expected_columns
        if surplus > 0:
            kept = row.text.rsplit(self.delimiter, surplus)[0]
            if self._is_blank(row.text[len(kept) :]):
                return kept
        elif row.actual_columns >= self._named_width:
            return row.text + self.delimiter * -surplus
        elif self._is_blank(row.text):
            return ""
        where = f"{self.path}, row {first + row.number - 1}"
        raise ragged_row(where, row.text, row.actual_columns, self.names, self.delimiter)

    def _is_blank(self, text: str) -> bool:
        return not text.replace('""', "").replace(self.delimiter, "").strip()

    def _refuse_long_cells(self, table: pa.Table, first: int) -> None:
        for cells in table.columns:
            if cells.nbytes > reader.MAX_CELL_BYTES:
                is_long = compute.greater(compute.binary_length(cells), reader.MAX_CELL_BYTES)
                if compute.any(is_long).as_py():
                    number = first + compute.index(is_long, True).as_py()
                    raise beyond_limit(f"{self.path}, row {number}", "a cell", reader.MAX_CELL_BYTES)


def _best_layout(head: str, wanted: Collection[str]) -> _Layout:
    """Spaces are tried last, and only if no delimiter gives the header several cells."""
    lines = _FIRST_LINES if '"' in head else HEADER_ROWS + 1  # only a quoted cell has several lines
    head = "\n".join(head.split("\n", lines)[:lines])
    delimiters = DELIMITERS
    declared = _SEPARATOR_LINE.match(head)
    if declared:
        delimiters = declared[1]
        head = head[declared.end() :]
    layouts = {delimiter: _layout(head, delimiter, wanted) for delimiter in delimiters if delimiter in head}
    # A delimiter that does not occur gives rows of one cell, which cannot beat a wider header with all the names.
    if not any(layout.header.has_all(wanted) and layout.header.width > 1 for layout in layouts.values()):
        layouts = {delimiter: layouts.get(delimiter) or _layout(head, delimiter, wanted) for delimiter in delimiters}
    best = max(layouts.values(), key=lambda layout: layout.header.score)
    if best.header.width < 2:
        aligned = _layout(head, " ", wanted)
        if aligned.header.names_found > best.header.names_found:
            return _with_key_column(aligned)
    return best


def _layout(head: str, delimiter: str, wanted: Collection[str]) -> _Layout:
    """Stray quotes are not refused here, since titles above the header may quote as they like."""
    if delimiter == " ":
        head = _single_spaced(head)
    if not quotes.are_plain(head, delimiter):
        head = quotes.without_spaces_around(head, delimiter)
    rows = csv_parser.first_rows(head, delimiter, HEADER_ROWS)
    return _Layout(delimiter, rows, find_header(rows, wanted))


def _with_key_column(aligned: _Layout) -> _Layout:
    """Name the first column `KEY` if the rows have one cell more than the header."""
    header = aligned.header
    rows = aligned.rows_of_data
    whole_rows = rows[:-1] or rows  # the last one may be cut off
    if {len(row) for row in whole_rows} == {len(header.cells) + 1}:
        header = header._replace(cells=(KEY, *header.cells))
    return aligned._replace(header=header)


def _looks_like_a_table(layout: _Layout) -> bool:
    """Whether the header has several cells, and at least half of the rows have as many."""
    width = len(layout.header.cells)
    rows = layout.rows_of_data
    return width >= 2 and sum(len(row) == width for row in rows) >= len(rows) / 2


def _single_spaced(aligned_text: str) -> str:
    """With one space between two cells and none around a line, aligned text is CSV whose delimiter is a space."""
    text = re.sub("  +", " ", aligned_text.replace("\t", " "))
    return text.replace(" \n", "\n").replace("\n ", "\n").strip(" ")


def _are_empty(table: pa.Table) -> np.ndarray:
    """Per row, whether its cells hold nothing but white space."""
    is_empty = np.ones(len(table), bool)
    for cells in table.columns:
        is_empty &= compute.utf8_is_space(cells).fill_null(True).to_numpy()
        if not is_empty.any():
            break
    return is_empty
