"""From the bytes of a CSV or TSV file to its header and rows."""

import csv
import io
import logging
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mtl_mwgrad.files import marked_encoding
from mtl_mwgrad.tables.reading.records import Records, collect, find_header

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
# What other code pages look like when read as Windows-1252: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[a-zA-Z][¡-¿×÷ˆ˜ƒ†‡‰][a-zA-Z]|[£¥¯][a-zà-ÿ]|[\ufffd]")


def read_text(path: Path, data: bytes, wanted: Collection[str], encoding: str | None, max_cells: int) -> Records:
    """The header is the row that names most of the `wanted` columns, which also settles the delimiter."""
    text = _decoded(path, data, encoding).rstrip("\x1a")
    headers = {delimiter: find_header(_first_rows(text, delimiter), wanted) for delimiter in DELIMITERS}
    delimiter = max(headers, key=lambda delimiter: headers[delimiter].score)
    # csv allows spaces before an opening quote, but none after a closing one.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    below = _rows_below(path, text, delimiter, headers[delimiter].number)
    return collect(path, headers[delimiter], below, delimiter, max_cells)


def _first_rows(text: str, delimiter: str) -> Iterator[list[str]]:
    with suppress(csv.Error):  # under a wrong delimiter, a wide row is one endless cell
        yield from csv.reader(io.StringIO(text[: 2**20], newline=None), delimiter=delimiter, skipinitialspace=True)


def _rows_below(path: Path, text: str, delimiter: str, number: int) -> Iterator[list[str]]:
    """Titles above the header, which is row `number`, may quote as they like."""
    lines = io.StringIO(text, newline=None)
    try:
        list(islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), number))
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            number += 1
            yield row
    except csv.Error as error:
        raise ValueError(f"{path}, row {number + 1}: a quote is out of place ({error}). Correct it.") from None


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a password-protected workbook. Save it as plain .xlsx or as CSV.")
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
