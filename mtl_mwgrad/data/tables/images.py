"""A table's column of images."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.pixels import Survey, opened
from mtl_mwgrad.data.reading.cells import Table

MAX_IMAGE_BYTES = 8 * 2**30


def fit_reading(table: Table, name: str, train: np.ndarray) -> dict[str, Any]:
    """The `value_range` and `background` of an `ImageEncoder`, from the training images."""
    survey = Survey()
    for row, path, is_training in zip(table.frame.index, table.paths(name), train, strict=True):
        if is_training:
            with _at(table, row, name), opened(path) as image:
                survey.add(image)
    return {"value_range": survey.value_range, "background": survey.background}


def read_images(table: Table, name: str, encoder: ImageEncoder) -> Tensor:
    """(rows, channels, size, size), as `ImageEncoder.read` gives them."""
    shape = (len(table), encoder.channels, encoder.size, encoder.size)
    dtype = torch.uint8 if encoder.value_range is None else torch.float32
    if np.prod(shape) * dtype.itemsize > MAX_IMAGE_BYTES:
        raise ValueError(
            f"{len(table):,} images of size {encoder.size} exceed the limit of {MAX_IMAGE_BYTES // 2**30} GiB. "
            "Lower `image_size`, or write a DataModule that streams them."
        )
    images = torch.empty(shape, dtype=dtype)
    for image, row, path in zip(images, table.frame.index, table.paths(name), strict=True):
        with _at(table, row, name):
            image.copy_(encoder.read([path])[0])
    return images


def fit_pixels(images: Tensor, train: np.ndarray) -> dict[str, list[float]]:
    """The `mean` and `std` of an `ImageEncoder`, from up to 1,024 evenly spaced training images."""
    rows = np.flatnonzero(train)
    pixels = images[rows[:: len(rows) // 1024 + 1]] / (255 if images.dtype == torch.uint8 else 1)
    return {"mean": pixels.mean((0, 2, 3)).tolist(), "std": pixels.std((0, 2, 3)).clamp(min=1e-3).tolist()}


@contextmanager
def _at(table: Table, row: int, name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{table}, row {row}, column {name!r}: {error}") from None
