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
    counted: range | None = None

    @property
    def name(self) -> str:
        return ".".join(self.path)

    def cells(self, rows: pa.Table | pa.RecordBatch, start: int, by_name: bool) -> pa.ChunkedArray:
        """The `rows` begin at `start`. If they have only some of the columns, these are found `by_name`."""
        if self.counted is not None:
            return pa.chunked_array([self.counted.start + self.counted.step * np.arange(start, start + len(rows))])
        cells = rows.column(self.path[0] if by_name else self.place)
        for field in self.path[1:]:
            cells = compute.struct_field(cells, [field])
        return pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells


def stored_columns(schema: pa.Schema, rows: int, wanted: Collection[str]) -> list[StoredColumn]:
    """A struct gives way to its fields, and is a column itself only if it is `wanted`.

    It stays whole if it holds bytes, or if the schema has such a field as a column already.
    """
    columns = []
    names = set(schema.names)
    for place, field in enumerate(schema):
        whole = StoredColumn((field.name,), field.type, place)
        fields = list(_fields(whole))
        is_file = any(str(column.type).endswith(("binary", "binary_view")) for column in fields)  # as a photo is stored
        if not fields or is_file or any(column.name in names for column in fields):
            columns.append(whole)
        else:
            columns += [whole, *fields] if field.name in wanted else fields
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and str(index["name"]) not in names:
            counted = range(index["start"], index["stop"], index["step"])
            if len(counted) == rows or str(index["name"]) in wanted:  # a filter leaves the old range behind
                columns.append(StoredColumn((str(index["name"]),), pa.int64(), counted=counted))
    return columns


def declared_categories(metadata: Mapping[bytes, bytes] | None) -> set[str]:
    """The columns that a table's metadata call categories, though their cells are stored as plain numbers."""
    metadata = metadata or {}
    features = json.loads(metadata.get(b"huggingface", "{}")).get("info", {}).get("features") or {}
    names = {name for name, about in features.items() if isinstance(about, dict) and about.get("_type") == "ClassLabel"}
    if written := metadata.get(b"ARROW:schema"):  # Parquet gives a dictionary back only if it is of text
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return names


def is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _fields(column: StoredColumn) -> Iterator[StoredColumn]:
    if pa.types.is_struct(column.type):
        for field in column.type:
            inner = StoredColumn((*column.path, field.name), field.type, column.place)
            yield from list(_fields(inner)) or [inner]
