"""The examples that `mwgrad predict` takes from a table, or from photos for a model that was trained on a table."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.reports.predictions import Examples
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.maps.writer import MapWriter
from mtl_mwgrad.tables.schema import Schema

#: Every particle's probabilities for every pixel are in memory at once, so a batch of maps must be small.
LARGEST_BATCH_OF_MAPS = 4


def of_table(encoder: TableEncoder | ImageEncoder, tasks: Collection[str], options: Namespace) -> Examples:
    """`options` are the command's. For a model of images, the table has their paths."""
    require_extra("tables", "pandas", "pyarrow")
    path, *others = options.inputs
    if others:
        raise ValueError("This model was trained on a table: give it one table.")
    schema = encoder.schema if isinstance(encoder, TableEncoder) else Schema()
    keep = options.keep if isinstance(encoder, TableEncoder) else [encoder.column or "path", *options.keep]
    table = schema.read_table(path, keep, options.encoding, options.decimal)
    identifiers = {"row": table.frame.index.tolist()} | {name: table.spelled(name).tolist() for name in keep}
    if isinstance(encoder, ImageEncoder):
        return Examples(identifiers, table.paths(keep[0]))
    return encoded(encoder, Examples(identifiers, table), tasks, options.output)


def encoded(encoder: TableEncoder, examples: Examples, tasks: Collection[str], output: Path | None) -> Examples:
    """All examples are encoded in one call, as each call may load a pretrained network."""
    maps = [column for column in encoder.schema.targets if isinstance(column, MapTarget) and column.name in tasks]
    if maps and output is None:
        raise ValueError("This model predicts maps, which are written as images. Add --output predictions.csv.")
    inputs: Any = encoder.encode(examples.inputs)
    knows_ranges = any(getattr(slot, "seen", None) for _, slot in encoder.schema.slots)
    examples = examples._replace(inputs=inputs, far_outside=encoder.far_outside(inputs) if knows_ranges else None)
    if maps and output and output.suffix.lower() == ".csv":  # it names the images, and the other formats hold arrays
        examples = examples._replace(maps=MapWriter(output, maps, list(inputs.sources[0])))
    return examples._replace(largest_batch=LARGEST_BATCH_OF_MAPS if maps else None)
