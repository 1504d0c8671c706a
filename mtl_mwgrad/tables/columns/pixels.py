"""A table's `image_column`: paths of images whose pixels are the model's only input."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.image_files import Survey, opened
from mtl_mwgrad.tables.columns.column import InputColumn, Slot
from mtl_mwgrad.tables.columns.keys import bytes_key

if TYPE_CHECKING:
    from mtl_mwgrad.tables.choices import Choices
    from mtl_mwgrad.tables.reading.cells import Table

MAX_IMAGE_BYTES = 8 * 2**30
_MOST_IMAGES_FOR_STATISTICS = 1024


@dataclass(frozen=True)
class Pixels(InputColumn):
    """The fields are the arguments of an `ImageEncoder`."""

    kind = "pixels"
    channels: int = 3
    size: int = 64
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    value_range: tuple[float, ...] | None = None
    background: int = 0

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Pixels:
        return cls(name, choices.image_channels, choices.image_size)

    @classmethod
    def of(cls, encoder: ImageEncoder, name: str) -> Pixels:
        mean, std, value_range = (tuple(x) if x else None for x in (encoder.mean, encoder.std, encoder.value_range))
        return cls(name, encoder.channels, encoder.size, mean, std, value_range, encoder.background)

    def encoder(self) -> ImageEncoder:
        mean, std, value_range = (list(x) if x else None for x in (self.mean, self.std, self.value_range))
        return ImageEncoder(self.channels, self.size, self.name, mean, std, value_range, self.background)

    def describe(self) -> str:
        return f"{self.name} ({self.channels} × {self.size} × {self.size})"

    def row_keys(self, table: Table) -> np.ndarray:
        return np.array([bytes_key(path.read_bytes()) for path in table.paths(self.name)], np.uint64)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Pixels:
        survey, paths, rows = Survey(), table.paths(self.name), np.flatnonzero(train)
        for row in rows:
            with self._naming_the_cell(table, row), opened(paths[row]) as image:
                survey.add(image)
        value_range = tuple(survey.value_range) if survey.value_range else None
        column = replace(self, value_range=value_range, background=survey.background)
        images = column._read(table, rows[:: len(rows) // _MOST_IMAGES_FOR_STATISTICS + 1])
        pixels = images / (255 if images.dtype == torch.uint8 else 1)
        mean, std = pixels.mean((0, 2, 3)), pixels.std((0, 2, 3)).clamp(min=1e-3)
        return replace(column, mean=tuple(mean.tolist()), std=tuple(std.tolist()))

    def slots(self) -> list[Slot]:
        return []

    def encode(self, table: Table) -> np.ndarray:
        """(rows, channels, size, size), as `ImageEncoder.read` gives them."""
        return self._read(table, np.arange(len(table))).numpy()

    def _read(self, table: Table, rows: np.ndarray) -> torch.Tensor:
        dtype = torch.uint8 if self.value_range is None else torch.float32
        if len(table) * self.channels * self.size**2 * dtype.itemsize > MAX_IMAGE_BYTES:
            raise ValueError(
                f"{len(table):,} images of size {self.size} exceed the limit of {MAX_IMAGE_BYTES // 2**30} GiB. "
                "Lower `image_size`, or write a DataModule that streams them."
            )
        encoder, paths = self.encoder(), table.paths(self.name)
        images = torch.empty((len(rows), self.channels, self.size, self.size), dtype=dtype)
        for image, row in zip(images, rows, strict=True):
            with self._naming_the_cell(table, row):
                image.copy_(encoder.read([paths[row]])[0])
        return images

    @contextmanager
    def _naming_the_cell(self, table: Table, row: int | np.integer) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{table}, row {table.frame.index[row]}, column {self.name!r}: {error}") from None
