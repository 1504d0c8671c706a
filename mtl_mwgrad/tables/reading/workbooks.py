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
from mtl_mwgrad.tables.reading.numbers import unambiguous
from mtl_mwgrad.tables.reading.records import HEADER_ROWS, Records, collect, find_header

log = logging.getLogger(__name__)

#: The member that makes a zip archive a workbook.
WORKBOOK = "xl/workbook.xml"
# Libraries write formulas without their results, which openpyxl then reads as empty cells.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_workbook(path: Path, data: bytes, wanted: Collection[str], decimal: str | None, max_cells: int) -> Records:
    """Of several sheets, the only one that has any of the `wanted` columns."""
    require_extra("tables", "openpyxl")
    import openpyxl  # type: ignore[import-untyped]

    try:
        _require_results(path, zipfile.ZipFile(io.BytesIO(data)))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it would not save
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            headers = {sheet.title: find_header(_rows(sheet, decimal), wanted) for sheet in book.worksheets}
            filled = [title for title, header in headers.items() if header.cells] or list(headers)[:1]
            title, *others = [title for title in filled if headers[title].score[0]] or filled
            if others:
                raise ValueError(
                    f"{path} has several sheets that may be the table: {listed([title, *others])}. "
                    "Save one as a file of its own, or pass pandas.read_excel(path, sheet_name) as the table."
                )
            if len(filled) > 1:
                log.warning("%s: reading the sheet %r, since no other has the columns.", path, title)
            below = islice(_rows(book[title], decimal), headers[title].number, None)
            records = collect(path, headers[title], below, None, max_cells)
            return records._replace(percentages=_percentages(book[title], headers[title].number))
    except (KeyError, OSError, SyntaxError, TypeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is a damaged workbook ({error}). Save it again.") from None


def _require_results(path: Path, archive: zipfile.ZipFile) -> None:
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and (formula := _UNCOMPUTED.search(archive.read(name))):
            raise ValueError(
                f"{path}, cell {formula[1].decode()}: a formula has no stored result. "
                "Open the file in a spreadsheet program and save it."
            )


def _rows(sheet: Any, decimal: str | None) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for row in sheet.iter_rows(values_only=True):
        yield [_text(value, decimal or ".") for value in row]


def _percentages(sheet: Any, header: int) -> frozenset[int]:
    rows = sheet.iter_rows(min_row=header + 1, max_row=header + HEADER_ROWS)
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
