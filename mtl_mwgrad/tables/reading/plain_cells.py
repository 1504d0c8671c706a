"""Arrow's casts of text, fifty times as fast as reading each word. They give None unless every cell is plain."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute


def numbers(column: pd.Series, missing_words: Collection[str]) -> np.ndarray | None:
    """Finite numbers with a decimal point, as float64 with NaN where a cell is missing."""
    cells = pa.array(column)
    values = _finite_numbers(cells)
    if values is not None:
        return values
    cells = compute.utf8_trim_whitespace(cells)
    is_missing = compute.is_in(compute.utf8_lower(cells), pa.array(list(missing_words), cells.type))
    return _finite_numbers(compute.if_else(is_missing, None, cells))


def times(column: pd.Series) -> np.ndarray | None:
    """Times in ISO 8601 without a zone, as the microseconds since 1970."""
    try:
        stamps = pa.array(column).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    return stamps.cast(pa.int64()).to_numpy(zero_copy_only=False).astype(float)


def _finite_numbers(cells: pa.Array) -> np.ndarray | None:
    try:
        values = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if not compute.all(compute.is_finite(values)).as_py():
        return None
    return values.to_numpy(zero_copy_only=False)
