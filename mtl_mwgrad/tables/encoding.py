"""Encoding a table's rows by a schema, a piece at a time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import TensorRows
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.gathering import Arrays, gathered, with_role
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.streaming import StreamedInputs, StreamedRows

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.source import Source


def encoded_inputs(schema: Schema, pieces: Iterable[Table]) -> Tensor | StreamedInputs:
    return _as_inputs(schema, gathered(_inputs(schema, piece) for piece in pieces))


def encoded_rows(
    schema: Schema, source: Source, weight_column: str | None
) -> tuple[TensorRows | StreamedRows, dict[str, np.ndarray]]:
    """All the table's rows, as a model with this schema takes them, and the keys of each column of ids."""

    def encoded(piece: Table) -> Arrays:
        return _inputs(schema, piece) | _ids(schema, piece) | _targets(schema, piece) | _weights(weight_column, piece)

    arrays = gathered(map(encoded, source.pieces("Encoding", schema.row_size)))
    inputs = _as_inputs(schema, arrays)
    targets = {name: torch.from_numpy(labels) for name, labels in with_role(arrays, "labels").items()}
    weights = None if weight_column is None else torch.from_numpy(arrays["weights", ""])
    if weights is not None and not weights.any():
        raise ValueError(
            f"{source}, column {weight_column!r}: every weight is 0. Correct it, or leave out `weight_column`."
        )
    ids = with_role(arrays, "ids")
    if isinstance(inputs, Tensor):
        return TensorRows(inputs, targets, weights), ids
    maps = {column: arrays["maps", column.name] for column in schema.targets if isinstance(column, MapTarget)}
    return StreamedRows(inputs, targets, weights, maps), ids


def _inputs(schema: Schema, table: Table) -> Arrays:
    """The encoded cells, and the texts or paths of each column that a backbone reads."""
    arrays = {("cells", ""): schema.encode_inputs(table).numpy()}
    for column in schema.finetuned:
        arrays["sources", column.name] = _objects(column.sources(table))
    return arrays


def _as_inputs(schema: Schema, arrays: Arrays) -> Tensor | StreamedInputs:
    cells = torch.from_numpy(arrays["cells", ""])
    sources = tuple(with_role(arrays, "sources").values())
    return StreamedInputs(schema.finetuned, cells, sources) if sources else cells


def _ids(schema: Schema, table: Table) -> Arrays:
    return {("ids", column.name): column.cell_keys(table) for column in schema.inputs if isinstance(column, Id)}


def _targets(schema: Schema, table: Table) -> Arrays:
    """Each target's labels, and the paths of those that are maps."""
    arrays = {("labels", name): labels.numpy() for name, labels in schema.encode_targets(table).items()}
    for column in schema.targets:
        if not isinstance(column, MapTarget):
            continue
        arrays["maps", column.name] = _objects(column.paths(table))
        photos = schema.finetuned[0]  # a table with maps has no other input
        lacks_photo = table.missing(photos.name) & ~table.missing(column.name)
        if lacks_photo.any():
            table.refuse(column.name, lacks_photo, "is a map without a photo. Add the photo, or remove the row.")
        column.require_aligned(table, list(photos.sources(table)))
    return arrays


def _weights(name: str | None, table: Table) -> Arrays:
    if name is None:
        return {}
    weights = table.numbers(name).astype(np.float32)
    is_valid = weights >= 0
    if not is_valid.all():
        table.refuse(name, ~is_valid, "is no weight. Give every row a number of at least 0.")
    return {("weights", ""): weights}


def _objects(values: Sequence[object]) -> np.ndarray:
    """An array with one entry per value, even if the values are sequences or images."""
    return np.fromiter(values, object, len(values))
