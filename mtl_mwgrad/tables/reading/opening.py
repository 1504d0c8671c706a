"""Opening a table: a file, a folder or a pattern of files, or a table in memory. A file's bytes say what it is."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from mtl_mwgrad.files import pattern_folder
from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.arff import ArffReader
from mtl_mwgrad.tables.reading.arrow import ArrowReader, ParquetReader, with_categories
from mtl_mwgrad.tables.reading.delimited import DelimitedReader
from mtl_mwgrad.tables.reading.json_lines import JsonLinesReader
from mtl_mwgrad.tables.reading.parts import open_parts
from mtl_mwgrad.tables.reading.reader import FrameReader, Reader, too_large, unknown_format
from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.reading.structs import with_fields
from mtl_mwgrad.tables.reading.text import TextFile
from mtl_mwgrad.tables.reading.workbooks import WORKBOOK, read_workbook

_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
#: By a pattern of its first bytes, what opens a compressed file.
_PACKED: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
#: By a pattern of their first bytes, formats that are refused by name.
_UNREADABLE = {
    rb"ARROW1|FEA1|\xff{4}": "Arrow or Feather",
    rb"ORC[^ -~]": "ORC",
    rb"Obj\x01": "Avro",
    rb"SQLite format": "SQLite",
    rb"\x89HDF": "HDF5",
    rb"\x93NUMPY": "NumPy's",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\x28\xb5\x2f\xfd": "packed by Zstandard",
    rb"%PDF": "PDF",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table|stata_dta)": "XML or HTML",
    rb"(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*\n)": "JSON that is not an object per line",
}
_ARFF = re.compile(r"(?i)(\s*%.*\n)*\s*@relation")
_JSON_LINES = re.compile(r'\s*\{ *"')


def open_table(
    source: Path | pd.DataFrame | pa.Table,
    wanted: Collection[str],
    encoding: str | None = None,
    decimal: str | None = None,
    missing_values: list[str] | None = None,
    hints: Collection[str] = (),
    missing_by_value: bool = True,
) -> Source:
    """Find a table's files and its header. The arguments that are not described here are those of `Table`.

    Args:
        wanted: The columns that the table must have.
        encoding: That of text files, if it is not UTF-8.
        hints: Further names or patterns to recognise the header by.
    """
    options = {"decimal": decimal, "missing_values": missing_values, "missing_by_value": missing_by_value}
    if isinstance(source, Path):
        names = [*wanted, *hints]
        open_file = partial(_file_reader, wanted=wanted, names=names, encoding=encoding, decimal=decimal)
        opened = Source(open_parts(source, names, open_file), source, pattern_folder(source), options, wanted)
    else:
        opened = Source([_memory_reader(source, wanted)], None, Path(), options, wanted)
    for name in wanted:
        opened.header.place(name)  # this refuses a name that finds no column
    return opened


def _memory_reader(table: pd.DataFrame | pa.Table, wanted: Collection[str]) -> Reader:
    if isinstance(table, pd.DataFrame):
        return FrameReader(with_fields(with_categories(_numbered(table)), wanted))
    return ArrowReader(table, wanted)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Number the rows from 1. An index that has a name becomes a last column, as it does in Arrow and Parquet."""
    numbered = frame.set_axis(range(1, len(frame) + 1))
    for level, name in enumerate(frame.index.names):
        if name is not None and str(name) not in map(str, numbered.columns):
            numbered[name] = frame.index.get_level_values(level)
    return numbered


def _file_reader(
    path: Path, wanted: Collection[str], names: Collection[str], encoding: str | None, decimal: str | None
) -> Reader:
    """`names` are the `wanted` ones and the hints."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(_ZIP):
            with zipfile.ZipFile(path) as archive:
                if WORKBOOK in archive.namelist():
                    return read_workbook(path, archive, names, decimal)
                open_bytes = partial(_member, path, _only_member(path, archive))
        elif start.startswith(_PARQUET) or path.suffix.lower() == ".parquet":
            return ParquetReader(path, wanted)
        else:
            open_bytes = partial(_opener(start), path, "rb")
        return _reader_of_content(path, open_bytes, wanted, names, encoding)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} cannot be opened as a workbook or an archive ({error}). Save it again.") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} cannot be opened ({error}). Check its permissions, or save it again.") from None


def _opener(start: bytes) -> Callable[..., IO[bytes]]:
    """What opens a file that begins so, and unpacks it if it is compressed."""
    for pattern, opener in _PACKED.items():
        if re.match(pattern, start):
            return opener
    return open


def _reader_of_content(
    path: Path,
    open_bytes: Callable[[], IO[bytes]],
    wanted: Collection[str],
    names: Collection[str],
    encoding: str | None,
) -> Reader:
    """`open_bytes` gives the file's content, unpacked."""
    with open_bytes() as stream:
        start = stream.read(400)
        if start.startswith(_PARQUET):
            data = start + stream.read(reader.MAX_BYTES)
            if len(data) > reader.MAX_BYTES:
                raise too_large(path, reader.MAX_BYTES)
            return ParquetReader(path, wanted, data)
    _refuse_other_formats(path, start)
    file = TextFile(path, open_bytes, encoding)
    head = file.head()
    if _ARFF.match(head):
        return ArffReader(file)
    if _JSON_LINES.match(head):
        return JsonLinesReader(file)
    return DelimitedReader(file, names)


def _refuse_other_formats(path: Path, start: bytes) -> None:
    if start.startswith(_ZIP):
        raise ValueError(f"{path} holds a workbook or another archive. Unpack it.")
    if start.startswith(_OLD_WORKBOOK):
        raise ValueError(f"{path} is an old or a password-protected workbook. Save it as plain .xlsx or as CSV.")
    for pattern, name in _UNREADABLE.items():
        if re.match(pattern, start):
            raise unknown_format(path, f"it is {name}")


def _member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    # macOS adds hidden files to every archive that it makes.
    names = [name for name in archive.namelist() if not name.endswith("/") and not Path(name).name.startswith(".")]
    if "mimetype" in names:
        raise unknown_format(path, "it is OpenDocument")
    if len(names) != 1:
        raise ValueError(f"{path} holds {len(names)} files. Give one table, or unpack them into a folder.")
    return names[0]
