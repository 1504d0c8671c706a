"""From the bytes of a CSV or TSV file to its header and rows."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.files import marked_encoding

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
#: The header is looked for among this many rows.
HEADER_ROWS = 50
# What other code pages look like when read as Windows-1252: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[a-zA-Z][¡-¿×÷ˆ˜ƒ†‡‰][a-zA-Z]|[£¥¯][a-zà-ÿ]|[\ufffd]")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Records(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    numbers: list[int]  # of the rows, as a spreadsheet shows them
    delimiter: str


def column_name(header: object) -> str:
    return " ".join(str(header).replace("\ufeff", "").split())


def column_key(header: object) -> str:
    """Headers match whatever their letter case and spacing."""
    return unicodedata.normalize("NFC", column_name(header)).casefold()


def read_records(path: Path, wanted: Collection[str], encoding: str | None, max_cells: int) -> Records:
    """The header is the row that names most of the `wanted` columns, which also settles the delimiter."""
    text = _decoded(path, encoding).rstrip("\x1a")
    delimiter, header_row, header = _find_header(text, {column_key(name) for name in wanted})
    if not header:
        raise ValueError(f"{path} is empty. A table needs a header and rows.")
    # csv allows spaces before an opening quote, but none after a closing one.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    rows, numbers, width = [], [], len(header)
    named = max(index for index, name in enumerate(header, 1) if name.strip())
    number = header_row
    try:
        for number, row in enumerate(islice(_reader(text, delimiter, header_row), header_row, None), header_row + 1):
            if not "".join(row).strip():
                continue
            if len(row) != width:
                if len(row) < named or "".join(row[width:]).strip():
                    raise ValueError(_ragged(path, number, row, header[:named], delimiter))
                row = (row + [""] * width)[:width]
            rows.append(row)
            numbers.append(number)
            if len(rows) * width > max_cells:
                raise ValueError(f"{path} has more than the limit of {max_cells:,} cells. Drop rows or columns.")
    except csv.Error as error:
        raise ValueError(f"{path}, row {number + 1}: a quote is out of place ({error}). Correct it.") from None
    _refuse_total(path, header, rows, numbers)
    return Records(header, rows, numbers, delimiter)


def _refuse_total(path: Path, header: list[str], rows: list[list[str]], numbers: list[int]) -> None:
    """A spreadsheet's closing row of sums would pass for an example."""
    for column, cell in enumerate(rows[-1] if len(rows) > 1 else []):
        if _TOTAL.fullmatch(cell.strip()) and sum(row[column] == cell for row in rows) == 1:
            raise ValueError(
                f"{path}, row {numbers[-1]}, column {header[column].strip()!r}: {cell!r} looks like a row of totals. "
                "Remove the row or, if it is an example, move it up."
            )


def _reader(text: str, delimiter: str, lenient_rows: int) -> Iterator[list[str]]:
    """Titles above the header may quote as they like."""
    lines = io.StringIO(text, newline=None)
    yield from islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), lenient_rows)
    yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(text: str, wanted: set[str]) -> tuple[str, int, list[str]]:
    best: tuple[str, int, list[str]] = (",", 0, [])
    best_score = (0, 0)
    for delimiter in DELIMITERS:
        for number, row in enumerate(islice(_reader(text[:100_000], delimiter, HEADER_ROWS), HEADER_ROWS), 1):
            keys = {column_key(cell) for cell in row} - {""}
            if (score := (len(keys & wanted), len(keys))) > best_score:
                best, best_score = (delimiter, number, row), score
    return best


def _ragged(path: Path, number: int, row: list[str], header: list[str], delimiter: str) -> str:
    start = f"{path}, row {number}: {len(row)} cells under a header of {len(header)}"
    if len(row) < len(header):
        return f"{start}, so column {header[len(row)].strip()!r} has none. Complete or remove the row."
    return f"{start}, so one lies beyond column {header[-1].strip()!r}. Quote any cell that holds {delimiter!r}."


def _decoded(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive. Save or unpack it as CSV, TSV or Parquet.")
    known = marked_encoding(data) or encoding
    cure = "Save the file as UTF-8, or name its encoding, such as cp1250, in `encoding`."
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", "replace")
        odd = _NOT_WESTERN.search(text)
        partly_utf8 = re.search(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80", data)
        if known or odd or partly_utf8:
            where = _position(text, odd.start() if odd and not known else error.start)
            raise ValueError(f"{path}, {where}: the text is not {known or 'UTF-8 or Windows-1252'}. {cure}") from None
        log.warning("%s is not UTF-8, and is read as Windows-1252. If accents look wrong, set `encoding`.", path)
    if "\0" in text:
        raise ValueError(f"{path}, {_position(text, text.index(chr(0)))}: this is not text. Save it as CSV again.")
    return text


def _position(text: str, offset: int) -> str:
    lines = text[: offset + 1].splitlines()
    return f"row {len(lines)}, column {1 + lines[-1].count(max(DELIMITERS, key=text[:10_000].count))}"
