"""From image files and arrays to a trunk's input."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.data.encoder import InputEncoder
from mtl_mwgrad.data.image_files import ImageSource, opened, read_pixels


class ImageEncoder(InputEncoder):
    """Reads images for a convolutional trunk, and scales their pixels.

    `encode` turns raw images into a tensor. `forward`, which is part of the model, standardises that tensor.

    Args:
        channels: 1 for grey, 3 for colour.
        size: The side of the square that image files are resized to.
        mean: Each channel's mean, on the scale from 0 to 1, which is subtracted. By default nothing is.
        std: Each channel's standard deviation, which the pixels are divided by.
        value_range: The values that are black and white in 16-bit and float files. By default these are 0 and 65535,
            or 0 and 1 for floats, and a file that does not seem to be on that scale is refused.
        background: The grey level, from 0 to 255, behind transparent pixels.
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        channels: int,
        size: int,
        *,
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
        self.channels = channels
        self.size = size
        self.mean = mean
        self.std = std
        self.value_range = value_range
        self.background = int(background)
        self.register_buffer("centre", torch.tensor(mean or [0.0]).view(-1, 1, 1), persistent=False)
        self.register_buffer("spread", torch.tensor(std or [1.0]).view(-1, 1, 1), persistent=False)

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
        """Standardise `images` (B, channels, size, size), which are uint8, or floats from 0 to 1."""
        if images.dtype == torch.uint8:
            images = images / 255
        return (images.to(self.centre.dtype) - self.centre) / self.spread

    def encode(self, raw: ImageSource | Iterable[ImageSource] | np.ndarray | Tensor) -> Tensor:
        """Floats from 0 to 1 (B, channels, size, size), from paths, PIL images, or an array of pixels."""
        if isinstance(raw, np.ndarray):
            images = self._checked(torch.from_numpy(raw.copy()))  # torch takes no read-only or reversed array.
        elif isinstance(raw, Tensor):
            images = self._checked(raw)
        else:
            sources = [raw] if isinstance(raw, str | os.PathLike | Image.Image) else raw
            images = torch.from_numpy(np.stack([self.pixels(source) for source in sources])).permute(0, 3, 1, 2)
        return images / 255 if images.dtype == torch.uint8 else images

    def pixels(self, source: ImageSource) -> np.ndarray:
        """One path or PIL image as (size, size, channels): uint8, or with a `value_range` floats from 0 to 1."""
        with opened(source) as image:
            return read_pixels(image, self.channels, (self.size, self.size), self.value_range, self.background)

    def _checked(self, images: Tensor) -> Tensor:
        """A batch of pixels. Grey images need no axis for their channel, and a single one none for the batch."""
        shape = (self.channels, self.size, self.size)
        if self.channels == 1 and images.ndim in (2, 3) and images.shape[-2:] == shape[1:]:
            images = images.reshape(-1, *shape)
        if images.shape[1:] != shape:
            raise ValueError(f"The model takes images of shape (batch, *{shape}), and got {tuple(images.shape)}.")
        if images.dtype == torch.uint8:
            return images
        if not images.is_floating_point() or not ((images >= 0) & (images <= 1)).all():
            raise ValueError("Pixels must be uint8 in 0..255, or floats in 0..1. Convert or rescale them.")
        return images
