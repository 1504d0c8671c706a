"""From an .xlsx workbook to its header and rows."""

import io
import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from mtl_mwgrad.checks import listed, require_extra
from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.numbers import unambiguous
from mtl_mwgrad.tables.reading.reader import FrameReader, beyond_limit
from mtl_mwgrad.tables.reading.records import (
    HEADER_ROWS,
    Candidate,
    collect,
    find_header,
    refuse_total,
    require_header,
)

log = logging.getLogger(__name__)

#: The member that makes a zip archive a workbook.
WORKBOOK = "xl/workbook.xml"
# Libraries write formulas without their results, which openpyxl then reads as empty cells.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_ZERO = re.compile(rb'<c r="(\w+)"[^>]*>(?:<f[^>]*>[^<]*</f>|<f[^>]*/>)<v>0</v>')
_LAST_ROW = 2**20


def read_workbook(path: Path, archive: zipfile.ZipFile, wanted: Collection[str], decimal: str | None) -> FrameReader:
    """Of several sheets, the only one that has any of the `wanted` columns."""
    require_extra("tables", "openpyxl")
    import openpyxl  # type: ignore[import-untyped]

    if sum(member.file_size for member in archive.infolist()) > reader.MAX_BYTES:  # zipfile stops there
        raise beyond_limit(path, "it", reader.MAX_BYTES)
    try:
        most_rows = _survey(path, archive)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it would not save
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
            headers = {sheet.title: find_header(_rows(sheet, decimal), wanted) for sheet in book.worksheets}
            filled = [title for title, header in headers.items() if header.cells] or list(headers)[:1]
            title, *others = [title for title in filled if headers[title].score[0]] or filled
            if others:
                raise ValueError(
                    f"{path} has several sheets that may be the table: {listed([title, *others])}. "
                    "Save one as a file of its own, or pass pandas.read_excel(path, sheet_name) as the table."
                )
            if len(filled) > 1:
                log.info("%s: reading the sheet %r, since no other has the columns.", path, title)
            require_header(path, header := headers[title])
            if most_rows * len(header.cells) > reader.MAX_CELLS:
                raise beyond_limit(path, "it", reader.MAX_CELLS, "cells")
            below = islice(_rows(book[title], decimal, len(header.cells)), header.number, None)
            frame = collect(path, header.cells, below, header.number + 1, None)[0]
            refuse_total(path, header.cells, frame)
            return FrameReader(frame.set_axis(header.cells, axis=1), path, _percentages(book[title], header))
    except (KeyError, OSError, SyntaxError, TypeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is a damaged workbook ({error}). Save it again.") from None


def _survey(path: Path, archive: zipfile.ZipFile) -> int:
    """Refuse formulas that were never computed, and rows beyond a sheet's end. Returns the most rows of a sheet."""
    # XlsxWriter stores 0 for every formula, and asks the program that opens the file to compute them.
    is_stale, most_rows = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(WORKBOOK)), 0
    for sheet in (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")):
        if formula := _UNCOMPUTED.search(sheet) or (is_stale and _ZERO.search(sheet)):
            raise ValueError(
                f"{path}, cell {formula[1].decode()}: a formula has no stored result. "
                "Open the file in a spreadsheet program, have it recalculate, and save it."
            )
        numbers = re.findall(rb'<(?:\w+:)?row\b(?:[^>]*? r="(\d+)")?', sheet)
        if max(map(int, filter(None, numbers)), default=0) > _LAST_ROW:
            raise beyond_limit(path, "it", _LAST_ROW, "rows")
        most_rows = max(most_rows, len(numbers))
    return most_rows


def _rows(sheet: Any, decimal: str | None, width: int | None = None) -> Iterator[list[str]]:
    """Without the empty cells that end a row: a format alone makes a cell, and may reach the sheet's last column."""
    sheet.reset_dimensions()  # some programs state them wrongly
    for row in sheet.iter_rows(max_col=width, values_only=True):
        cells = [] if row.count(None) == len(row) else list(row)
        while cells and cells[-1] is None:
            cells.pop()
        yield [_text(value, decimal or ".") for value in cells]


def _percentages(sheet: Any, header: Candidate) -> frozenset[int]:
    rows = sheet.iter_rows(header.number + 1, header.number + HEADER_ROWS, max_col=len(header.cells))
    return frozenset(
        place for row in rows for place, cell in enumerate(row) if (cell.number_format or "").endswith("%")
    )


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return unambiguous(value, decimal)
    if isinstance(value, timedelta):  # with its days, or it would pass for a time of day
        return str(pd.Timedelta(value))
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
