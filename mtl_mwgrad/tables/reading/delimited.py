"""CSV, TSV, and text whose cells are aligned by spaces."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from mtl_mwgrad.tables.reading import quotes, reader
from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.reader import beyond_limit, unknown_format
from mtl_mwgrad.tables.reading.records import HEADER_ROWS, collect, find_header, require_header, with_total_refused
from mtl_mwgrad.tables.reading.text import DELIMITERS, TextFile, TextReader

#: The name of the first column, if rows that are aligned by spaces begin with a cell that the header does not name.
KEY = "key"
#: A first line by which a file tells Excel its delimiter.
_SEPARATOR_LINE = re.compile(r'(?i)"?sep=([\t -!#-~])"?(?=\n)')


class DelimitedReader(TextReader):
    """The header is the row that names most of the `wanted` columns, which also settles the delimiter."""

    def __init__(self, file: TextFile, wanted: Collection[str]) -> None:
        super().__init__(file)
        head = file.head().rstrip("\x1a")
        if max(map(head.count, DELIMITERS)) > 2 * reader.MAX_ROW_CELLS:
            raise beyond_limit(self.path, "one of the first rows", reader.MAX_ROW_CELLS, "cells")
        delimiters = DELIMITERS
        if declared := _SEPARATOR_LINE.match(head):
            delimiters = declared[1]
            head = head[declared.end() :]
        headers = {delimiter: find_header(_first_rows(head, delimiter), wanted) for delimiter in delimiters}
        self.delimiter = max(headers, key=lambda delimiter: headers[delimiter].score)
        self.header, self.semicolons = headers[self.delimiter], self.delimiter == ";"
        rows = _first_rows(head, " ")
        if (aligned := find_header(rows, wanted)).score[0] > self.header.score[0] and self.header.score[1] < 2:
            widths = {len(row) for row in rows[aligned.number : -1] or rows[aligned.number :] if row}
            key = [KEY] if widths == {len(aligned.cells) + 1} else []
            self.delimiter, self.header = " ", aligned._replace(cells=(*key, *aligned.cells))
        require_header(self.path, self.header)
        self.names = self.header.cells
        rows = [row for row in _first_rows(head, self.delimiter)[self.header.number :] if row]
        is_ragged = sum(len(row) != len(self.names) for row in rows) > len(rows) / 2
        if wanted and not self.header.score[0] and (is_ragged or len(self.names) < 2):
            raise unknown_format(self.path, f"it has no column {next(iter(wanted))!r} under any delimiter")

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        return with_total_refused(self.path, self.names, super().frames(places, rows))

    def skip_header(self, lines: IO[str]) -> int:
        """Titles above the header may quote as they like."""
        rows = csv.reader(iter(lines.readline, ""), delimiter=self.delimiter, skipinitialspace=True)
        return len(list(islice(rows, self.header.number)))

    def rest_of_row(self, block: str, lines: IO[str]) -> Iterator[str]:
        is_open = quotes.end_within_cell(block, self.delimiter)
        size = 0
        while is_open and size < reader.MAX_CELL_BYTES and (line := lines.readline()):
            if '"' in line:
                is_open = quotes.end_within_cell(f'"{line}', self.delimiter)
            size += len(line)
            yield line

    def parse(self, block: str, first: int, is_piece: bool) -> tuple[pd.DataFrame, int]:
        frame, count = self._parsed(block, first, is_piece)
        if count < block.count("\n") + (not block.endswith("\n")):  # a cell has several lines
            quotes.refuse_swallowed_rows(self.path, frame, self.delimiter)
        return frame, count

    def _parsed(self, block: str, first: int, is_piece: bool) -> tuple[pd.DataFrame, int]:
        # Arrow's reader is far quicker, but overlooks a stray quote. Python's names a faulty row.
        if is_piece and self.delimiter != " " and quotes.are_plain(block, self.delimiter):
            with suppress(pa.ArrowInvalid):
                return self._parsed_by_arrow(block, first)
        with _long_cells():
            return collect(self.path, self.names, self._rows(block, first), first, self.delimiter)

    def _parsed_by_arrow(self, block: str, first: int) -> tuple[pd.DataFrame, int]:
        names = list(map(str, range(len(self.names))))
        table = arrow_csv.read_csv(
            pa.BufferReader(data := block.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
            arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), null_values=[""], strings_can_be_null=True
            ),
        )
        is_blank = np.ones(len(table), bool)
        for cells in table.columns:
            if (compute.max(compute.binary_length(cells)).as_py() or 0) > reader.MAX_CELL_BYTES:
                raise pa.ArrowInvalid
            if is_blank.any():
                is_blank &= compute.utf8_is_space(cells).fill_null(True).to_numpy()
        frame = table.to_pandas(types_mapper={pa.large_string(): TEXT}.get).set_axis(range(len(names)), axis=1)
        frame.index = pd.RangeIndex(first, first + len(frame))
        return frame[~is_blank] if is_blank.any() else frame, len(frame)

    def _rows(self, block: str, number: int) -> Iterator[list[str]]:
        try:
            for row in _reader(block, self.delimiter, strict=True):
                yield row
                number += 1
        except csv.Error as error:
            if "field limit" in str(error):
                raise beyond_limit(f"{self.path}, row {number}", "a cell", reader.MAX_CELL_BYTES) from None
            raise ValueError(f"{self.path}, row {number}: a quote is out of place ({error}). Correct it.") from None


def _reader(text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    if delimiter == " ":
        text = re.sub(r"(?m)[ ]+$", "", text.replace("\t", " "))
    elif strict:  # csv allows spaces before an opening quote, but none after a closing one
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\n]|\Z)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # under a wrong delimiter, a wide row is one endless cell
        rows.extend(islice(_reader(text, delimiter, strict=False), HEADER_ROWS))
    return rows


@contextmanager
def _long_cells() -> Iterator[None]:
    """The limit belongs to the whole process, so it is put back."""
    before = csv.field_size_limit(reader.MAX_CELL_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)
