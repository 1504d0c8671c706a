"""The examples that `mwgrad predict` takes from a table, or from photos for a model that was trained on a table."""

from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.files import require_no_input
from mtl_mwgrad.reports.predictions import Examples
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.encoder import BATCH_SIZE, TableEncoder
from mtl_mwgrad.tables.maps.writer import MapWriter
from mtl_mwgrad.tables.schema import Schema

#: Every particle's probabilities for every pixel are in memory at once, so a batch of maps must be small.
LARGEST_BATCH_OF_MAPS = 4


def of_table(encoder: TableEncoder | ImageEncoder, tasks: Collection[str], options: Namespace) -> Iterable[Examples]:
    """A piece at a time. `options` are the command's. For a model of images, the table has their paths."""
    path, *others = options.inputs
    if others:
        raise ValueError("This model was trained on a table: give it one, or a folder or a quoted pattern of files.")
    schema = encoder.schema if isinstance(encoder, TableEncoder) else Schema()
    keep = options.keep if isinstance(encoder, TableEncoder) else [encoder.column or "path", *options.keep]
    source = schema.open(path, keep, options.encoding, options.decimal)
    source.keep([*keep, *(column.name for column in schema.inputs)])
    if options.output:
        require_no_input(options.output, *(reader.path for reader in source.readers if reader.path))
    # The names of the maps' files must differ over the whole table.
    has_maps = any(isinstance(column, MapTarget) for column in schema.targets)
    tables = [source.whole()] if has_maps else source.pieces("Predicting", schema.row_size)
    pieces = (Examples(_identifiers(table, keep), table) for table in tables)
    if isinstance(encoder, ImageEncoder):
        return (piece._replace(inputs=piece.inputs.paths(keep[0])) for piece in pieces)
    return encoded(encoder, pieces, tasks, options.output)


def encoded(
    encoder: TableEncoder, pieces: Iterable[Examples], tasks: Collection[str], output: Path | None
) -> Iterator[Examples]:
    """A piece is encoded in one call, as each call may load a pretrained network."""
    schema, far = encoder.schema, torch.tensor(0)
    maps = [column for column in schema.targets if isinstance(column, MapTarget) and column.name in tasks]
    if maps and output is None:
        raise ValueError("This model predicts maps, which are written as images. Add --output predictions.csv.")
    knows_ranges = any(getattr(slot, "seen", None) for _, slot in schema.slots)
    for piece in pieces:
        inputs: Any = encoder.encoded_quietly(piece.inputs)
        far = far + encoder.is_far(inputs).sum(0)
        piece = piece._replace(inputs=inputs, far_outside=encoder.far_outside(inputs) if knows_ranges else None)
        if maps and output and output.suffix.lower() == ".csv":  # it names the images, and other formats hold arrays
            piece = piece._replace(maps=MapWriter(output, maps, list(inputs.sources[0])))
        yield piece._replace(batch_size=BATCH_SIZE, largest_batch=LARGEST_BATCH_OF_MAPS if maps else None)
    encoder.warn_of_far_values(far)


def _identifiers(table: Any, keep: Collection[str]) -> dict[str, list[Any]]:
    index = table.frame.index
    names = ["file", "row"][-index.nlevels :]
    return {name: index.get_level_values(level).tolist() for level, name in enumerate(names)} | {
        name: table.spelled(name).tolist() for name in keep
    }
