"""The columns that an Arrow schema stands for, in memory or in a Parquet file."""

import base64
import json
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute


class StoredColumn(NamedTuple):
    """A column of the schema, a field of one of its structs, or an index that pandas stored as a range."""

    path: tuple[str, ...]  # a column's name, and then those of the fields within it
    type: pa.DataType
    place: int = 0  # of that column in the schema
    counted: range | None = None  # the values of an index that is not stored

    @property
    def name(self) -> str:
        return ".".join(self.path)

    def cells(self, rows: pa.Table | pa.RecordBatch, start: int, by_name: bool) -> pa.ChunkedArray:
        """This column's cells in `rows`, which begin at the place `start` of their table.

        Args:
            by_name: Find the column by its name and not by its place, since `rows` has only some of the columns.
        """
        if self.counted is not None:
            places = np.arange(start, start + len(rows))
            return pa.chunked_array([self.counted.start + self.counted.step * places])
        cells = rows.column(self.path[0] if by_name else self.place)
        for field in self.path[1:]:
            cells = compute.struct_field(cells, [field])
        return pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells


def stored_columns(schema: pa.Schema, rows: int, wanted: Collection[str]) -> list[StoredColumn]:
    """The columns of a table with so many `rows`.

    A struct gives way to its fields, and is a column itself only if it is `wanted`. It stays whole if it holds bytes,
    as a stored photo does, or if the schema has a column with the name of one of its fields.
    """
    columns = []
    names = set(schema.names)
    for place, field in enumerate(schema):
        whole = StoredColumn((field.name,), field.type, place)
        fields = list(_fields(whole))
        holds_bytes = any(str(column.type).endswith(("binary", "binary_view")) for column in fields)
        if not fields or holds_bytes or any(column.name in names for column in fields):
            columns.append(whole)
        elif field.name in wanted:
            columns += [whole, *fields]
        else:
            columns += fields
    for name, counted in _named_ranges(schema):
        # A filter leaves the range of the unfiltered table behind.
        if name not in names and (len(counted) == rows or name in wanted):
            columns.append(StoredColumn((name,), pa.int64(), counted=counted))
    return columns


def declared_categories(metadata: Mapping[bytes, bytes] | None) -> set[str]:
    """The columns that a table's metadata call categories, though their cells are stored as plain numbers."""
    metadata = metadata or {}
    hugging_face = json.loads(metadata.get(b"huggingface", "{}"))
    features = hugging_face.get("info", {}).get("features") or {}
    names = {name for name, about in features.items() if isinstance(about, dict) and about.get("_type") == "ClassLabel"}
    written = metadata.get(b"ARROW:schema")
    if written:  # Parquet gives a dictionary back only if it is of text, but Arrow's own schema tells
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return names


def is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _named_ranges(schema: pa.Schema) -> Iterator[tuple[str, range]]:
    """pandas stores an index that is a range in the metadata, and not as a column."""
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            yield str(index["name"]), range(index["start"], index["stop"], index["step"])


def _fields(column: StoredColumn) -> Iterator[StoredColumn]:
    """The innermost fields of a struct. Any other column has none."""
    if pa.types.is_struct(column.type):
        for field in column.type:
            inner = StoredColumn((*column.path, field.name), field.type, column.place)
            yield from list(_fields(inner)) or [inner]
