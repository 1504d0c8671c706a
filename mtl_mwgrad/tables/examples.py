"""The examples that `mwgrad predict` takes from a table, or from photos for a model that was trained on a table."""

from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.files import require_no_input
from mtl_mwgrad.reports.predictions import Examples
from mtl_mwgrad.tables.columns.column import NumberSlot
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.encoder import BATCH_SIZE, TableEncoder
from mtl_mwgrad.tables.maps.writer import MapWriter
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.streaming import StreamedInputs

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: Every particle's probabilities for every pixel are in memory at once, so a batch of maps must be small.
LARGEST_BATCH_OF_MAPS = 4


def of_table(encoder: TableEncoder | ImageEncoder, tasks: Collection[str], options: Namespace) -> Iterable[Examples]:
    """The table that the command's `options` name, a piece at a time. For a model of pixels, it has their paths."""
    if len(options.inputs) > 1:
        raise ValueError("This model was trained on a table: give it one, or a folder or a quoted pattern of files.")
    if isinstance(encoder, ImageEncoder):
        return _of_image_paths("path", options)
    if encoder.schema.pixel_column is not None:
        return _of_image_paths(encoder.schema.pixel_column.name, options)
    tables = _pieces(encoder.schema, options.keep, options)
    pieces = (Examples(_identifiers(table, options.keep), table) for table in tables)
    return encoded(encoder, pieces, tasks, options.output)


def encoded(
    encoder: TableEncoder, pieces: Iterable[Examples], tasks: Collection[str], output: Path | None
) -> Iterator[Examples]:
    """The `pieces` with their inputs encoded. Each is encoded in one call, as a call may load a pretrained network."""
    schema = encoder.schema
    maps = [column for column in schema.targets if isinstance(column, MapTarget) and column.name in tasks]
    if maps and output is None:
        raise ValueError("This model predicts maps, which are written as images. Add --output predictions.csv.")
    knows_ranges = any(isinstance(slot, NumberSlot) and slot.seen for _, slot in schema.slots)
    far_counts = torch.tensor(0)
    for piece in pieces:
        inputs = encoder.encoded_quietly(piece.inputs)
        far_counts = far_counts + encoder.is_far(inputs).sum(0)
        map_writer = None
        # A CSV file names the maps' images, and the other formats hold them as arrays.
        if maps and output is not None and output.suffix.lower() == ".csv":
            assert isinstance(inputs, StreamedInputs)  # a model of maps reads photos
            map_writer = MapWriter(output, maps, list(inputs.sources[0]))
        yield piece._replace(
            inputs=inputs,
            far_outside=encoder.far_outside(inputs) if knows_ranges else None,
            maps=map_writer,
            batch_size=BATCH_SIZE,
            largest_batch=LARGEST_BATCH_OF_MAPS if maps else None,
        )
    encoder.warn_of_far_values(far_counts)


def _of_image_paths(column: str, options: Namespace) -> Iterable[Examples]:
    keep = [column, *options.keep]
    return (Examples(_identifiers(table, keep), table.paths(column)) for table in _pieces(Schema(), keep, options))


def _pieces(schema: Schema, keep: Collection[str], options: Namespace) -> Iterable["Table"]:
    """With the schema's inputs, and the columns to `keep`."""
    source = schema.open(options.inputs[0], keep, options.encoding, options.decimal)
    source.keep([*keep, *(column.name for column in schema.inputs)])
    if options.output:
        require_no_input(options.output, *(reader.path for reader in source.readers if reader.path))
    if any(isinstance(column, MapTarget) for column in schema.targets):
        return [source.whole()]  # the names of the maps' files must differ over the whole table
    return source.pieces("Predicting", schema.row_size)


def _identifiers(table: "Table", keep: Collection[str]) -> dict[str, list[Any]]:
    """Each row's number, its file if there are several, and its cells in the columns to `keep`."""
    index = table.frame.index
    names = ["file", "row"][-index.nlevels :]
    places = {name: index.get_level_values(level).tolist() for level, name in enumerate(names)}
    return places | {name: table.spelled(name).tolist() for name in keep}
