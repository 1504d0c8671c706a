"""From an .xlsx workbook to its header and rows."""

import io
import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from mtl_mwgrad.checks import listed, require_extra
from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.header_search import HEADER_ROWS, HeaderRow, find_header, require_header
from mtl_mwgrad.tables.reading.numbers import unambiguous
from mtl_mwgrad.tables.reading.reader import FrameReader, too_large
from mtl_mwgrad.tables.reading.records import collect, refuse_total

log = logging.getLogger(__name__)

#: A worksheet of openpyxl's, which declares no types.
Sheet: TypeAlias = Any

#: The member that makes a zip archive a workbook.
WORKBOOK = "xl/workbook.xml"
#: A cell with a formula and no result. Libraries write such cells, and openpyxl reads them as empty.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
#: A cell with a formula whose stored result is 0.
_ZERO = re.compile(rb'<c r="(\w+)"[^>]*>(?:<f[^>]*>[^<]*</f>|<f[^>]*/>)<v>0</v>')
#: The start of a row, and its number if it has one.
_ROW = re.compile(rb'<(?:\w+:)?row\b(?:[^>]*? r="(\d+)")?')
_LAST_ROW = 2**20


def read_workbook(path: Path, archive: zipfile.ZipFile, wanted: Collection[str], decimal: str | None) -> FrameReader:
    """Of several sheets, read the only one that has any of the `wanted` columns."""
    require_extra("tables", "openpyxl")
    import openpyxl  # type: ignore[import-untyped]  # only workbooks need this extra

    # zipfile unpacks no more than the sizes that the archive states.
    if sum(member.file_size for member in archive.infolist()) > reader.MAX_BYTES:
        raise too_large(path, reader.MAX_BYTES)
    try:
        most_rows = _survey(path, archive)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # it warns of styles that it could not save again
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
            headers = {sheet.title: find_header(_rows(sheet, decimal), wanted) for sheet in book.worksheets}
            title = _title_of_table(path, headers)
            header = headers[title]
            require_header(path, header)
            if most_rows * len(header.cells) > reader.MAX_CELLS:
                raise too_large(path, reader.MAX_CELLS, "cells")
            return _read_sheet(path, book[title], header, decimal)
    except (KeyError, OSError, SyntaxError, TypeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is a damaged workbook ({error}). Save it again.") from None


def _survey(path: Path, archive: zipfile.ZipFile) -> int:
    """Refuse formulas that were never computed, and rows beyond a sheet's end. Returns the most rows of a sheet."""
    # XlsxWriter stores 0 for every formula, and asks the program that opens the file to compute them.
    is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(WORKBOOK))
    sheet_names = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
    most_rows = 0
    for sheet in map(archive.read, sheet_names):
        formula = _UNCOMPUTED.search(sheet) or (is_stale and _ZERO.search(sheet))
        if formula:
            raise ValueError(
                f"{path}, cell {formula[1].decode()}: a formula has no stored result. "
                "Open the file in a spreadsheet program, have it recalculate, and save it."
            )
        numbers = _ROW.findall(sheet)
        if any(int(number) > _LAST_ROW for number in numbers if number):
            raise too_large(path, _LAST_ROW, "rows")
        most_rows = max(most_rows, len(numbers))
    return most_rows


def _title_of_table(path: Path, headers: Mapping[str, HeaderRow]) -> str:
    """Which sheet to read, given each one's header."""
    filled = [title for title, header in headers.items() if header.cells] or list(headers)[:1]
    titles = [title for title in filled if headers[title].names_found] or filled
    if len(titles) != 1:
        raise ValueError(
            f"{path} has several sheets that may be the table: {listed(titles)}. "
            "Save one as a file of its own, or pass pandas.read_excel(path, sheet_name) as the table."
        )
    if len(filled) > 1:
        log.info("%s: reading the sheet %r, since no other has the columns.", path, titles[0])
    return titles[0]


def _read_sheet(path: Path, sheet: Sheet, header: HeaderRow, decimal: str | None) -> FrameReader:
    width = len(header.cells)
    below = islice(_rows(sheet, decimal, width), header.number, None)
    frame = collect(below, width, first=header.number + 1)
    refuse_total(path, header.cells, frame)
    return FrameReader(frame.set_axis(header.cells, axis=1), path, _percentages(sheet, header))


def _rows(sheet: Sheet, decimal: str | None, width: int | None = None) -> Iterator[list[str]]:
    """The rows without the empty cells at their ends, where formats alone may make thousands of cells."""
    sheet.reset_dimensions()  # some programs state them wrongly
    for row in sheet.iter_rows(max_col=width, values_only=True):
        cells = [] if row.count(None) == len(row) else list(row)
        while cells and cells[-1] is None:
            cells.pop()
        yield [_text(value, decimal or ".") for value in cells]


def _percentages(sheet: Sheet, header: HeaderRow) -> frozenset[int]:
    """The places of the columns whose first rows are formatted as percentages."""
    places: set[int] = set()
    for row in sheet.iter_rows(header.number + 1, header.number + HEADER_ROWS, max_col=len(header.cells)):
        places.update(place for place, cell in enumerate(row) if (cell.number_format or "").endswith("%"))
    return frozenset(places)


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return unambiguous(value, decimal)
    if isinstance(value, timedelta):  # pandas writes its days too, without which it would pass for a time of day
        return str(pd.Timedelta(value))
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
