"""Choosing a table's input columns, and fitting their encoding on the training rows."""

import logging
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.tables.cells import Table
from mtl_mwgrad.data.tables.text import column_key

log = logging.getLogger(__name__)

MAX_CATEGORIES = 1000
MAX_IMAGE_BYTES = 8 * 2**30
_QUANTITY = r"[$€£¥] ?[-+]?[0-9.,]+|[-+]?[0-9.,]+ ?[%$€£¥]|[-+]?[0-9.,]*[0-9] [a-zA-Zµ°]{1,3}"
_AS_CATEGORIES = "or list the column in `categorical`."


def default_inputs(table: Table, taken: Collection[str]) -> list[str]:
    """Every column that has a name and no other role. One without a name is a saved index."""
    keys = {column_key(name) for name in taken}
    return [name for name in table.names if column_key(name) not in keys and not re.fullmatch(r"|Unnamed: \d+", name)]


def fit_columns(table: Table, names: list[str], declared: Collection[str], train: np.ndarray) -> dict[str, Any]:
    """The arguments of a `TableEncoder`. `declared` columns are categorical whatever they look like."""
    if not names:
        raise ValueError(f"{table.path} has no column left as an input. Add one, or set `image_column`.")
    numeric, categorical, flagged = {}, {}, []
    for name in names:
        is_declared = column_key(name) in map(column_key, declared)
        if is_declared or not _is_numeric(table, name):
            categorical[name] = vocabulary(table, name, table.categories(name)[train], is_declared)
            continue
        values = table.numbers(name)[train]
        numeric[name] = _centre_and_scale(table, name, values[~np.isnan(values)])
        if np.isnan(values).any():
            flagged.append(name)
    log.info("Numeric inputs: %s. Categorical: %s.", ", ".join(numeric) or "none", ", ".join(categorical) or "none")
    return {"numeric": numeric, "categorical": categorical, "flagged": flagged}


def vocabulary(table: Table, name: str, cells: pd.Series, is_declared: bool) -> list[str]:
    """The distinct `cells`, in order: by value if all are whole numbers."""
    distinct = cells.dropna().drop_duplicates()
    if len(distinct) > MAX_CATEGORIES:
        raise ValueError(
            f"{table.path}, column {name!r}: {len(distinct):,} different values, and the limit is {MAX_CATEGORIES:,}. "
            "Group them, or leave the column out."
        )
    if not is_declared and (twins := distinct.str.lower().duplicated()).any():
        table.refuse(name, twins, f"differs from another value only in letter case. Spell them alike, {_AS_CATEGORIES}")
    whole = all(re.fullmatch("-?[0-9]+", value) for value in distinct)
    return sorted(distinct, key=int if whole else str.casefold)


def _is_numeric(table: Table, name: str) -> bool:
    is_number = table.is_number(name)
    if is_number.all():
        return True
    if is_number.mean() >= 0.5:
        table.refuse(name, ~is_number, f"is not a number. Correct it, list it in `missing_values`, {_AS_CATEGORIES}")
    cells = table.text(name).dropna()
    if (quantities := cells.str.fullmatch(_QUANTITY)).mean() >= 0.5:
        table.refuse(name, quantities, f"is a number with a unit. Remove the units, {_AS_CATEGORIES}")
    if cells.nunique() > max(50, len(cells) / 2):
        problem = "is one of mostly different values, like names or dates. Leave the column out of `inputs`,"
        table.refuse(name, cells.notna(), f"{problem} {_AS_CATEGORIES}")
    return False


def _centre_and_scale(table: Table, name: str, values: np.ndarray) -> list[float]:
    """By quantiles, which outliers do not move. For a normal column they give its mean and standard deviation."""
    if not len(values):
        raise ValueError(f"{table.path}, column {name!r}: no training row has a value. Leave it out of `inputs`.")
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
    scale = (high - low) / 3.29 if high > low else values.std() if np.ptp(values) else abs(centre) or 1.0
    if scale < 1e-6 * abs(centre) or not 1e-30 < scale < 1e30:
        raise ValueError(f"{table.path}, column {name!r}: float32 cannot tell its values apart. Shift or rescale them.")
    return [float(centre), float(scale)]


def read_images(table: Table, name: str, channels: int, size: int) -> Tensor:
    """uint8 (rows, channels, size, size)."""
    encoder = ImageEncoder(channels, size)
    if len(table) * channels * size**2 > MAX_IMAGE_BYTES:
        raise ValueError(
            f"{len(table):,} images of size {size} exceed the limit of {MAX_IMAGE_BYTES // 2**30} GiB. "
            "Lower `image_size`, or write a DataModule that streams them."
        )
    images = torch.empty(len(table), channels, size, size, dtype=torch.uint8)
    for image, row, path in zip(images, table.frame.index, table.paths(name), strict=True):
        try:
            image.copy_(encoder.read([path])[0])
        except ValueError as error:
            raise ValueError(f"{table.path}, row {row}, column {name!r}: {error}") from None
    return images


def fit_pixels(images: Tensor, train: np.ndarray) -> dict[str, list[float]]:
    """The `mean` and `std` of an `ImageEncoder`, from up to 1,024 evenly spaced training images."""
    rows = np.flatnonzero(train)
    pixels = images[rows[:: len(rows) // 1024 + 1]] / 255
    return {"mean": pixels.mean((0, 2, 3)).tolist(), "std": pixels.std((0, 2, 3)).clamp(min=1e-3).tolist()}
