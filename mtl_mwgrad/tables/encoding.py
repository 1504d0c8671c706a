"""Encoding a table's rows by a schema, a piece at a time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import TensorRows
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.gathering import gathered, with_role
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.streaming import StreamedInputs, StreamedRows

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.source import Source

#: By their role and their column.
Arrays = dict[tuple[str, str], np.ndarray]


def encoded_inputs(schema: Schema, pieces: Iterable[Table]) -> Tensor | StreamedInputs:
    return _as_inputs(schema, gathered(_inputs(schema, piece) for piece in pieces))


def encoded_rows(
    schema: Schema, source: Source, weight_column: str | None
) -> tuple[TensorRows | StreamedRows, dict[str, np.ndarray]]:
    """All the table's rows, as a model with this schema takes them, and the keys of each column of ids."""
    pieces = source.pieces("Encoding", schema.row_size)
    arrays = gathered(_inputs(schema, piece) | _others(schema, piece, weight_column) for piece in pieces)
    inputs, weights = _as_inputs(schema, arrays), arrays.get(("weights", ""))
    if weights is not None and not weights.any():
        raise ValueError(
            f"{source}, column {weight_column!r}: every weight is 0. Correct it, or leave out `weight_column`."
        )
    targets = {name: torch.from_numpy(labels) for name, labels in with_role(arrays, "labels").items()}
    rest = targets, None if weights is None else torch.from_numpy(weights)
    maps = {column: arrays["maps", column.name] for column in schema.targets if isinstance(column, MapTarget)}
    rows = TensorRows(inputs, *rest) if isinstance(inputs, Tensor) else StreamedRows(inputs, *rest, maps)
    return rows, with_role(arrays, "ids")


def _inputs(schema: Schema, table: Table) -> Arrays:
    cells = {("cells", ""): schema.encode_inputs(table).numpy()}
    return cells | {("sources", column.name): _objects(column.sources(table)) for column in schema.finetuned}


def _as_inputs(schema: Schema, arrays: Arrays) -> Tensor | StreamedInputs:
    cells, sources = torch.from_numpy(arrays["cells", ""]), tuple(with_role(arrays, "sources").values())
    return StreamedInputs(schema.finetuned, cells, sources) if sources else cells


def _others(schema: Schema, table: Table, weight_column: str | None) -> Arrays:
    arrays = {("labels", name): labels.numpy() for name, labels in schema.encode_targets(table).items()}
    arrays |= {("ids", column.name): column.cell_keys(table) for column in schema.inputs if isinstance(column, Id)}
    for column in (column for column in schema.targets if isinstance(column, MapTarget)):
        arrays["maps", column.name], photos = _objects(column.paths(table)), schema.finetuned[0]
        if (lacks_photo := table.missing(photos.name) & ~table.missing(column.name)).any():
            table.refuse(column.name, lacks_photo, "is a map without a photo. Add the photo, or remove the row.")
        column.require_aligned(table, list(photos.sources(table)))
    if weight_column is not None:
        arrays["weights", ""] = weights = table.numbers(weight_column).astype(np.float32)
        if not (is_valid := weights >= 0).all():
            table.refuse(weight_column, ~is_valid, "is no weight. Give every row a number of at least 0.")
    return arrays


def _objects(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))
