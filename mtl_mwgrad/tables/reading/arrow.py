"""Parquet files, and tables in memory that speak Arrow, such as those of Polars and Hugging Face."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.reader import Reader, beyond_limit

TEXT = pd.StringDtype("pyarrow")
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def as_arrow(table: Any) -> pa.Table | None:
    """None if it is not such a table. pandas' own types are read as they are."""
    if hasattr(table, "with_format") and isinstance(getattr(table, "num_rows", None), int):
        table = table.with_format("arrow")[:]  # Hugging Face's, which may select rows lazily
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):
        raise ValueError("A lazy table of Polars has no rows yet. Call its collect(), or give the path of its files.")
    if isinstance(table, pd.DataFrame | pd.Series) or not hasattr(table, "__arrow_c_stream__"):
        return None
    return pa.RecordBatchReader.from_stream(table).read_all()


class ArrowReader(Reader):
    def __init__(self, table: pa.Table) -> None:
        self.table, self.names, self.rows = table, table.column_names, table.num_rows

    def is_null(self, place: int) -> bool:
        return pa.types.is_null(self.table.field(place).type)

    def memory(self, places: Sequence[int]) -> int:
        return super().memory(places) + 2 * self.table.select(list(places)).nbytes

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        step = rows or self.rows or 1
        for start in range(0, self.rows, step):
            piece = self.table.slice(start, step)
            yield _frame({place: _series(piece.column(place)) for place in places}, start, len(piece))


class ParquetReader(Reader):
    """Only the columns that are asked for are unpacked. An index that pandas saved is a column, if it has a name."""

    path: Path

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        self.path, self._data = path, data
        with self._open() as file:
            self._schema, about = file.schema_arrow, file.metadata
        indexes = (self._schema.pandas_metadata or {}).get("index_columns", [])
        self._ranges = {str(r["name"]): r for r in indexes if isinstance(r, dict) and r["name"] is not None}
        self.names = [*(name for name in self._schema.names if not _UNNAMED_INDEX.fullmatch(name)), *self._ranges]
        self.rows, self._sizes = about.num_rows, dict.fromkeys(self.names, 0)
        #: Text is read as a dictionary where that is possible, so that a repeated cell is not unpacked many times.
        self._texts = {field.name for field in self._schema if _is_text(field.type) or pa.types.is_binary(field.type)}
        for group in map(about.row_group, range(about.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                name = chunk.path_in_schema
                while name not in self._sizes and "." in name:  # a list's items
                    name = name.rpartition(".")[0]
                self._sizes[name] = self._sizes.get(name, 0) + max(chunk.total_uncompressed_size, 8 * chunk.num_values)
                if any(encoding.startswith("DELTA") for encoding in chunk.encodings):
                    self._texts.discard(name)

    def is_null(self, place: int) -> bool:
        return self.names[place] in self._schema.names and pa.types.is_null(self._schema.field(self.names[place]).type)

    def memory(self, places: Sequence[int]) -> int:
        size = sum(self._sizes[self.names[place]] for place in places)
        if size > reader.MAX_ROW_BYTES * max(self.rows, 1):
            raise beyond_limit(self.path, "a row", reader.MAX_ROW_BYTES)
        return reader.CELL_MEMORY // 8 * size

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        names, start = {place: self.names[place] for place in places}, 0
        stored = [name for name in names.values() if name not in self._ranges]
        with self._open(read_dictionary=self._texts.intersection(stored)) as file:
            for batch in file.iter_batches(rows, columns=stored, use_threads=False) if rows else [file.read(stored)]:
                cells = {place: self._cells(batch, name, start) for place, name in names.items()}
                yield _frame(cells, start, batch.num_rows)
                start += batch.num_rows

    def _cells(self, batch: Any, name: str, start: int) -> pd.Series:
        if counted := self._ranges.get(name):
            return pd.Series(counted["start"] + counted["step"] * np.arange(start, start + batch.num_rows))
        cells = pa.chunked_array(getattr(batch.column(name), "chunks", [batch.column(name)]), batch.column(name).type)
        if name not in self._texts:
            return _series(cells)
        sizes = pa.chunked_array([compute.binary_length(c.dictionary).take(c.indices) for c in cells.chunks], "int32")
        if (longest := compute.max(sizes).as_py() or 0) > reader.MAX_CELL_BYTES:
            row = start + 1 + compute.index(sizes, longest).as_py()
            raise beyond_limit(f"{self.path}, row {row}, column {name!r}", "the cell", reader.MAX_CELL_BYTES)
        if (compute.sum(sizes).as_py() or 0) > 4 * reader.MAX_ROW_BYTES:
            return cells.to_pandas().astype(object)  # equal cells share one string
        return _series(cells.cast(cells.type.value_type))

    @contextmanager
    def _open(self, **options: Any) -> Iterator[parquet.ParquetFile]:
        try:
            with parquet.ParquetFile(pa.BufferReader(self._data) if self._data else self.path, **options) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{self.path} is cut off or not Parquet ({error}). Write it again.") from None


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _series(cells: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(cells.type) and _is_text(cells.type.value_type):
        cells = cells.cast(pa.dictionary(pa.int32(), pa.large_string()))  # Polars' are of a kind that pandas lacks
    if _is_text(cells.type):
        return cells.cast(pa.large_string()).to_pandas(types_mapper={pa.large_string(): TEXT}.get)
    if pa.types.is_nested(cells.type) and re.search("_view|dictionary", str(cells.type)):  # as Polars' lists are
        return pd.Series(cells.to_pylist(), dtype=object)
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # floats would round a long id
    return cells.to_pandas(types_mapper=whole.get if cells.null_count else None, date_as_object=False)


def _frame(columns: dict[int, pd.Series], start: int, rows: int) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.RangeIndex(rows), copy=False).set_axis(pd.RangeIndex(start + 1, start + rows + 1))
