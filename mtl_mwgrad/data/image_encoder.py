"""From image files and arrays to a trunk's input."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.checks import require_count
from mtl_mwgrad.data.encoder import InputEncoder
from mtl_mwgrad.data.image_files import opened, read_pixels


class ImageEncoder(InputEncoder):
    """`encode` reads raw images into a tensor; `forward`, which is part of the model, scales it.

    Args:
        channels: 1 for grey, 3 for colour.
        size: Side of the square that image files are resized to.
        column: The column of paths, if the images come from a table.
        mean: Per-channel mean of the pixels in 0..1, to subtract. By default nothing is subtracted.
        std: Their standard deviation, to divide by.
        value_range: The values that are black and white in 16-bit and float files. By default 0 to 65535 and
            0 to 1, and a file that does not seem to be on that scale is refused.
        background: The grey level, in 0..255, behind transparent pixels.
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        channels: int,
        size: int,
        column: str | None = None,
        mean: list[float] | None = None,
        std: list[float] | None = None,
        value_range: list[float] | None = None,
        background: int = 0,
    ) -> None:
        super().__init__()
        require_count(image_size=size)
        if channels not in (1, 3):
            raise ValueError(f"image_channels must be 1 or 3, not {channels}.")
        if value_range is not None and not (len(value_range) == 2 and 0 < value_range[1] - value_range[0] < math.inf):
            raise ValueError(f"value_range must be a lower and a higher number, such as [0, 4095], not {value_range}.")
        if background not in range(256):
            raise ValueError(f"background must be a grey level from 0 to 255, not {background!r}.")
        self.value_range, self.background = value_range, int(background)
        self.channels, self.size, self.column, self.mean, self.std = channels, size, column, mean, std
        #: The encoder of the table that names the images, if one does.
        self.table: Any = None
        self.register_buffer("centre", torch.tensor(mean or [0.0]).view(-1, 1, 1), persistent=False)
        self.register_buffer("spread", torch.tensor(std or [1.0]).view(-1, 1, 1), persistent=False)

    @property
    def schema(self) -> Any:
        return self.table and self.table.schema

    @property
    def split_record(self) -> Any:
        return self.table and self.table.split_record

    @property
    def trunk_arguments(self) -> dict[str, int]:
        return {
            "in_channels": self.channels,
            "image_size": self.size,
            "in_features": self.channels * self.size**2,
        }

    def example(self, count: int) -> Tensor:
        return torch.zeros(count, self.channels, self.size, self.size)

    def input_description(self) -> dict[str, Any]:
        return {"shape": [self.channels, self.size, self.size], "range": [0, 1]}

    def forward(self, images: Tensor) -> Tensor:
        """`images` (B, channels, size, size) is uint8, or float in 0..1."""
        if images.dtype == torch.uint8:
            images = images / 255
        return (images.to(self.centre.dtype) - self.centre) / self.spread

    def encode(self, raw: Any) -> Tensor:
        """Floats in 0..1 (B, channels, size, size), from paths, PIL images, a table, or an array of pixels."""
        if isinstance(raw, Tensor | np.ndarray):
            return self._from_array(torch.as_tensor(raw.copy() if isinstance(raw, np.ndarray) else raw))
        if hasattr(raw, "columns") and self.column is not None:
            raw = list(raw[self.column]) if self.table is None else self.table.paths(raw, self.column)
        images = self.read([raw] if isinstance(raw, str | os.PathLike | Image.Image) else raw)
        return images / 255 if images.dtype == torch.uint8 else images

    def read(self, images: Sequence[Any]) -> Tensor:
        """Paths or PIL images as (B, channels, size, size): uint8, or with a `value_range` floats in 0..1."""
        return torch.from_numpy(np.stack([self.pixels(image) for image in images])).permute(0, 3, 1, 2)

    def pixels(self, source: Any) -> np.ndarray:
        """(size, size, channels) of one path or PIL image."""
        with opened(source) as image:
            return read_pixels(image, self.channels, (self.size, self.size), self.value_range, self.background)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle has a schema in place of the table's encoder."""
        schema = state.pop("schema", None)
        super().__setstate__(state)
        if not hasattr(self, "table"):
            self.table = schema and resolve("mtl_mwgrad.TableEncoder").of(schema)

    def _from_array(self, images: Tensor) -> Tensor:
        shape = (self.channels, self.size, self.size)
        if self.channels == 1 and images.ndim in (2, 3) and images.shape[-2:] == shape[1:]:
            images = images.reshape(-1, *shape)
        if images.shape[1:] != shape:
            raise ValueError(f"The model takes images of shape (batch, *{shape}), and got {tuple(images.shape)}.")
        if images.dtype == torch.uint8:
            return images / 255
        if not images.is_floating_point() or not ((images >= 0) & (images <= 1)).all():
            raise ValueError("Pixels must be uint8 in 0..255, or floats in 0..1. Convert or rescale them.")
        return images
