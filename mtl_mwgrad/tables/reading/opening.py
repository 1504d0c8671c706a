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

from mtl_mwgrad.files import pattern_folder
from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.arff import ArffReader
from mtl_mwgrad.tables.reading.arrow import ArrowReader, ParquetReader, with_categories
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.delimited import DelimitedReader
from mtl_mwgrad.tables.reading.json_lines import JsonLinesReader
from mtl_mwgrad.tables.reading.parts import open_parts
from mtl_mwgrad.tables.reading.reader import FrameReader, Reader, too_large, unknown_format
from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.reading.structs import with_fields
from mtl_mwgrad.tables.reading.text import TextFile
from mtl_mwgrad.tables.reading.workbooks import WORKBOOK, read_workbook

_ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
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


def open_table(
    source: Any,
    wanted: Collection[str],
    encoding: str | None = None,
    decimal: str | None = None,
    missing_values: list[str] | None = None,
    hints: Collection[str] = (),
    missing_by_value: bool = True,
) -> Source:
    """`source` is a path, a DataFrame or an Arrow table, whose header must name the `wanted` columns.

    `hints` are further names or patterns to recognise the header by.
    """
    names, path = [*wanted, *hints], source if isinstance(source, Path) else None
    if path:
        open_file = partial(_reader, wanted=wanted, names=names, encoding=encoding, decimal=decimal)
        readers = open_parts(path, names, open_file)
    elif isinstance(source, pd.DataFrame):
        readers = [FrameReader(with_fields(with_categories(_numbered(source)), wanted))]
    else:
        readers = [ArrowReader(source, wanted)]
    options = {"decimal": decimal, "missing_values": missing_values, "missing_by_value": missing_by_value}
    opened = Source(readers, path, pattern_folder(path) if path else Path(), options, wanted)
    for name in wanted:
        opened.header.place(name)
    return opened


def read_table(source: Any, wanted: Collection[str], *arguments: Any, **keywords: Any) -> Table:
    """The same, and all of it is read at once."""
    return open_table(source, wanted, *arguments, **keywords).whole()


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name becomes a last column, as it does in Arrow and Parquet."""
    numbered = frame.set_axis(range(1, len(frame) + 1))
    for level, name in enumerate(frame.index.names):
        if name is not None and str(name) not in map(str, numbered.columns):
            numbered[name] = frame.index.get_level_values(level)
    return numbered


def _reader(
    path: Path, wanted: Collection[str], names: Collection[str], encoding: str | None, decimal: str | None
) -> Reader:
    """`names` are the `wanted` ones and the hints."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"PAR1") or (path.suffix.lower() == ".parquet" and not start.startswith(_ZIP)):
            return ParquetReader(path, wanted)
        opener = next((opener for first, opener in _PACKED.items() if re.match(first, start)), open)
        open_bytes = partial(opener, path, "rb")
        if start.startswith(_ZIP):
            with zipfile.ZipFile(path) as archive:
                if WORKBOOK in archive.namelist():
                    return read_workbook(path, archive, names, decimal)
                open_bytes = partial(_member, path, _only_member(path, archive))
        return _by_content(path, open_bytes, wanted, names, encoding)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} cannot be opened as a workbook or an archive ({error}). Save it again.") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} cannot be opened ({error}). Check its permissions, or save it again.") from None


def _by_content(
    path: Path, open_bytes: Callable[[], Any], wanted: Collection[str], names: Collection[str], encoding: str | None
) -> Reader:
    with open_bytes() as stream:
        start = stream.read(400)
        if start.startswith(b"PAR1"):
            if len(data := start + stream.read(reader.MAX_BYTES)) > reader.MAX_BYTES:
                raise too_large(path, reader.MAX_BYTES)
            return ParquetReader(path, wanted, data)
    if start.startswith(_ZIP):
        raise ValueError(f"{path} holds a workbook or another archive. Unpack it.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a password-protected workbook. Save it as plain .xlsx or as CSV.")
    for name in (name for first, name in _UNREADABLE.items() if re.match(first, start)):
        raise unknown_format(path, f"it is {name}")
    head = (file := TextFile(path, open_bytes, encoding)).head()
    if re.match(r"(?i)(\s*%.*\n)*\s*@relation", head):
        return ArffReader(file)
    return JsonLinesReader(file) if re.match(r'\s*\{ *"', head) else DelimitedReader(file, names)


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
