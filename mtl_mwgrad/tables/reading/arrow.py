"""Parquet files, and tables in memory that speak Arrow, such as those of Polars and Hugging Face."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.arrow_columns import StoredColumn, declared_categories, is_text, stored_columns
from mtl_mwgrad.tables.reading.joining import index_of_files
from mtl_mwgrad.tables.reading.reader import Reader, beyond_limit

#: The dtype of a column of text. Its cells stay in Arrow's memory.
TEXT = pd.StringDtype("pyarrow")
#: Floats would round a long id, so whole numbers beside nulls get these dtypes.
_WHOLE_NUMBERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
#: A cell counts for at least this many bytes, however well Parquet has packed it.
_STORED_CELL_BYTES = 8

# pandas registers its types with Arrow only once it converts one. Until then, periods in Parquet would be numbers.
pa.array(pd.array([], "period[D]"))


def as_arrow(table: Any) -> pa.Table | None:
    """Another library's table as Arrow's. None for anything else, and for pandas' types, which are read as they are.

    The libraries are told by their methods, so that none of them has to be imported.
    """
    is_hugging_face = hasattr(table, "with_format") and isinstance(getattr(table, "num_rows", None), int)
    if is_hugging_face:
        table = table.with_format("arrow")[:]  # this applies a lazy selection of rows
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):
        raise ValueError("A lazy table of Polars has no rows yet. Call its collect(), or give the path of its files.")
    if isinstance(table, pd.DataFrame | pd.Series) or not hasattr(table, "__arrow_c_stream__"):
        return None
    return pa.RecordBatchReader.from_stream(table).read_all()


def as_frame(table: pa.Table) -> pd.DataFrame:
    """The table's own columns. A struct's cells are dicts."""
    columns = {place: _series(cells) for place, cells in enumerate(table.columns)}
    return _frame(columns, 0, len(table)).set_axis(table.column_names, axis=1)


def with_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with pandas' categories in place of Arrow's dictionaries."""
    places = []
    for place, dtype in enumerate(frame.dtypes.tolist()):
        if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
            places.append(place)
    if places:
        frame = frame.copy(deep=False)
    for place in places:
        frame.isetitem(place, _series(pa.chunked_array(pa.array(frame.iloc[:, place]))).array)
    return frame


class _ColumnReader(Reader):
    """What the readers of Arrow's tables and of Parquet files share."""

    def __init__(self, columns: list[StoredColumn], rows: int, categories: Collection[str]) -> None:
        self.columns = columns
        self._categories = categories
        self.names = [column.name for column in columns]
        self.rows = rows

    def is_null(self, place: int) -> bool:
        return pa.types.is_null(self.columns[place].type)

    def _as_declared(self, cells: dict[int, pd.Series], start: int, rows: int) -> pd.DataFrame:
        for place in cells:
            if self.names[place] in self._categories:
                cells[place] = cells[place].astype("category")
        return _frame(cells, start, rows)


class ArrowReader(_ColumnReader):
    """Reads a table in memory."""

    def __init__(self, table: pa.Table, wanted: Collection[str]) -> None:
        columns = stored_columns(table.schema, table.num_rows, wanted)
        super().__init__(columns, table.num_rows, declared_categories(table.schema.metadata))
        self.table = table

    def memory(self, places: Sequence[int]) -> int:
        stored = sum(self._cells(self.table, place, 0).nbytes for place in places)
        return super().memory(places) + 2 * stored

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        step = rows or self.rows or 1
        for start in range(0, self.rows, step):
            piece = self.table.slice(start, step)
            cells = {place: _series(self._cells(piece, place, start)) for place in places}
            yield self._as_declared(cells, start, len(piece))

    def _cells(self, piece: pa.Table, place: int, start: int) -> pa.ChunkedArray:
        return self.columns[place].cells(piece, start, by_name=False)


class ParquetReader(_ColumnReader):
    """Unpacks only the columns that are asked for.

    Args:
        data: The file's content, if it came out of an archive.
    """

    path: Path

    def __init__(self, path: Path, wanted: Collection[str], data: bytes | None = None) -> None:
        self.path = path
        self._data = data
        with self._open() as file:
            schema = file.schema_arrow
            about = file.metadata
        columns = stored_columns(schema, about.num_rows, wanted)
        super().__init__(columns, about.num_rows, declared_categories(about.metadata))
        self._schema = schema.remove_metadata()
        #: Per column, its bytes once it is unpacked.
        self._sizes = dict.fromkeys(self.names, 0)
        #: These columns are read as dictionaries, so that a text which is repeated is unpacked only once.
        self._texts = {field.name for field in schema if is_text(field.type) or pa.types.is_binary(field.type)}
        for group in map(about.row_group, range(about.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                self._note(chunk)

    def memory(self, places: Sequence[int]) -> int:
        size = sum(self._sizes[self.names[place]] for place in places)
        if size > reader.MAX_ROW_BYTES * max(self.rows, 1):
            raise beyond_limit(self.path, "a row", reader.MAX_ROW_BYTES)
        return reader.CELL_MEMORY // _STORED_CELL_BYTES * size

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        stored = self._stored_names(places)
        start = 0
        with self._open(stored) as file:
            batches = file.iter_batches(rows, columns=stored, use_threads=False) if rows else [file.read(stored)]
            for batch in batches:
                yield self._as_frame(batch, places, start)
                start += batch.num_rows

    def is_like(self, other: Reader) -> bool:
        if not isinstance(other, ParquetReader) or not other._schema.equals(self._schema):
            return False
        # An index that is not stored is counted from the start of its own file.
        has_counted = any(column.counted is not None for column in (*self.columns, *other.columns))
        return not has_counted and other._texts == self._texts and other._categories == self._categories

    def frames_of_all(self, readers: Sequence[Reader], places: Sequence[int]) -> Iterator[pd.DataFrame]:
        """Arrow joins the files, since making a frame takes far longer than reading a small file."""
        stored = self._stored_names(places)
        tables = []
        for each in cast(Sequence[ParquetReader], readers):
            with each._open(stored) as file:
                tables.append(file.read(stored, use_threads=False))
        try:
            frame = self._as_frame(pa.concat_tables(tables).combine_chunks(), places, 0)
        except (ValueError, pa.ArrowException):
            yield from super().frames_of_all(readers, places)  # the file that is at fault names itself and its row
            return
        counts = list(map(len, tables))
        numbers = np.concatenate([np.arange(1, count + 1) for count in counts])
        yield frame.set_axis(index_of_files([each.path for each in readers], counts, numbers))

    def _stored_names(self, places: Sequence[int]) -> list[str]:
        return [self.names[place] for place in places if self.columns[place].counted is None]

    def _as_frame(self, batch: pa.Table | pa.RecordBatch, places: Sequence[int], start: int) -> pd.DataFrame:
        cells = {place: self._cells(batch, self.columns[place], start) for place in places}
        return self._as_declared(cells, start, batch.num_rows)

    def _note(self, chunk: parquet.ColumnChunkMetaData) -> None:
        """Take in what the file says of one column in one group of rows."""
        name = chunk.path_in_schema
        while name not in self._sizes and "." in name:  # the items of a list are stored under a longer name
            name = name.rpartition(".")[0]
        size = max(chunk.total_uncompressed_size, _STORED_CELL_BYTES * chunk.num_values)
        self._sizes[name] = self._sizes.get(name, 0) + size
        if any(encoding.startswith("DELTA") for encoding in chunk.encodings):  # Arrow makes no dictionary of these
            self._texts.discard(name)

    def _cells(self, batch: pa.Table | pa.RecordBatch, column: StoredColumn, start: int) -> pd.Series:
        cells = column.cells(batch, start, by_name=True)
        if column.name not in self._texts:
            return _series(cells)
        chunk_sizes = [compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in cells.chunks]
        sizes = pa.chunked_array(chunk_sizes, "int32")
        longest = compute.max(sizes).as_py() or 0
        if longest > reader.MAX_CELL_BYTES:
            row = start + 1 + compute.index(sizes, longest).as_py()
            raise beyond_limit(f"{self.path}, row {row}, column {column.name!r}", "the cell", reader.MAX_CELL_BYTES)
        if (compute.sum(sizes).as_py() or 0) > 4 * reader.MAX_ROW_BYTES:
            return cells.to_pandas().astype(object)  # as objects, equal cells share one string
        return _series(cells.cast(cells.type.value_type))

    @contextmanager
    def _open(self, columns: Collection[str] = ()) -> Iterator[parquet.ParquetFile]:
        """The file, ready to give these `columns`."""
        dictionaries = [name for name in columns if name in self._texts]
        try:
            content = pa.BufferReader(self._data) if self._data else self.path
            # In nanoseconds, a date of Spark's or Hive's before 1677 or after 2262 would wrap around.
            with parquet.ParquetFile(content, coerce_int96_timestamp_unit="us", read_dictionary=dictionaries) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{self.path} is cut off or not Parquet ({error}). Write it again.") from None


def _series(cells: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(cells.type) and is_text(cells.type.value_type):
        cells = cells.cast(pa.dictionary(pa.int32(), pa.large_string()))  # pandas cannot convert the kind of Polars
    if is_text(cells.type):
        return cells.cast(pa.large_string()).to_pandas(types_mapper={pa.large_string(): TEXT}.get)
    if pa.types.is_nested(cells.type) and re.search("_view|dictionary", str(cells.type)):
        return pd.Series(cells.to_pylist(), dtype=object)  # nor can it convert the lists of Polars
    return cells.to_pandas(types_mapper=_WHOLE_NUMBERS.get if cells.null_count else None, date_as_object=False)


def _frame(columns: dict[int, pd.Series], start: int, rows: int) -> pd.DataFrame:
    """The rows that follow the first `start` rows of a table, whose first row has the number 1."""
    frame = pd.DataFrame(columns, pd.RangeIndex(rows), copy=False)
    return frame.set_axis(pd.RangeIndex(start + 1, start + rows + 1))
