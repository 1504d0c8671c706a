"""Opening a table. Its first bytes say what it is, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.records import too_many_cells
from mtl_mwgrad.tables.reading.text import read_text
from mtl_mwgrad.tables.reading.workbooks import WORKBOOK, read_workbook

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000
_ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}


def read_table(
    source: Path | pd.DataFrame,
    wanted: Collection[str],
    encoding: str | None = None,
    decimal: str | None = None,
    missing_values: list[str] | None = None,
    hints: Collection[str] = (),
    missing_by_value: bool = True,
) -> Table:
    """The header must name the `wanted` columns. `hints` are further names or patterns to recognise it by."""
    options = decimal, missing_values, missing_by_value
    if isinstance(source, pd.DataFrame):
        table = Table(_numbered(source), None, *options)
    elif (data := _unpacked(source)).startswith(b"PAR1") or source.suffix.lower() == ".parquet":
        table = Table(_numbered(_read_parquet(source, data)), source, *options)
    else:
        if data.startswith(_ZIP):
            records = read_workbook(source, data, [*wanted, *hints], decimal, MAX_CELLS)
        else:
            records = read_text(source, data, [*wanted, *hints], encoding, MAX_CELLS)
        frame = pd.DataFrame(records.cells, index=records.numbers, columns=records.header, dtype=object)
        table = Table(frame, source, *options, records.delimiter == ";", records.percentages)
    for name in wanted:
        table.header.place(name)
    if not len(table):
        raise ValueError(f"{table} has a header and no rows.")
    return table


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(range(1, len(frame) + 1))


def _unpacked(path: Path) -> bytes:
    """The bytes of the file, or of the one file packed in it. A workbook stays packed."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no table at {path}. Give the path of a CSV, TSV, Parquet or .xlsx file.")
    _require_size(path, path.stat().st_size)
    data = path.read_bytes()
    try:
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if WORKBOOK in archive.namelist():
                _require_size(path, sum(member.file_size for member in archive.infolist()))  # zipfile stops there
                return data
            stream = archive.open(_only_member(path, archive))
        elif openers := [opener for start, opener in _PACKED.items() if re.match(start, data)]:
            stream = openers[0](io.BytesIO(data))
        else:
            return data
        with stream:
            data = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is a workbook or an archive that cannot be opened ({error}). Save it again."
        ) from None
    _require_size(path, len(data))
    if data.startswith(_ZIP):
        raise ValueError(f"{path} holds a workbook or another archive. Unpack it.")
    return data


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    # macOS adds hidden files to every archive that it makes.
    names = [name for name in archive.namelist() if not name.endswith("/") and not Path(name).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"{path} holds {len(names)} files. Give one table: as CSV, packed or not, or as .xlsx.")
    return names[0]


def _require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} is beyond the limit of {MAX_BYTES // 2**20} MiB, unpacked. Drop rows or columns.")


def _read_parquet(path: Path, data: bytes) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(pyarrow.BufferReader(data))
        if about.num_rows * about.num_columns <= MAX_CELLS:
            return pd.read_parquet(pyarrow.BufferReader(data))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is cut off or not Parquet ({error}). Write it again.") from None
    raise too_many_cells(path, MAX_CELLS)
