"""The input columns of a model of format 1 or 2 whose bare state dict was loaded.

Such a state dict does not hold its columns, so they are fitted again on its table, by the rules of its time.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.number import Number, centre_and_spread
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema


def declared_kinds(table: Table, names: Iterable[str]) -> dict[str, str]:
    """Those formats read every column as numbers or as categories."""
    return {name: Number.kind if Number.matches(table, name) else Category.kind for name in names}


def without_scale_floor(schema: Schema, table: Table, train: np.ndarray) -> Schema:
    """In format 1, a number's scale could be less than the smallest step between its values."""
    inputs = []
    for column in schema.inputs:
        if isinstance(column, Number):
            values = column.values(table)[train]
            _, spread = centre_and_spread(values[~np.isnan(values)])
            column = replace(column, scale=spread)
        inputs.append(column)
    return replace(schema, inputs=tuple(inputs))
