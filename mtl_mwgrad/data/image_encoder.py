"""From image files and arrays to a trunk's input."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count


class ImageEncoder(nn.Module):
    """`encode` reads raw images into a tensor; `forward`, which is part of the model, scales it.

    Args:
        channels: 1 for grey, 3 for colour.
        size: Side of the square that image files are resized to.
        column: The column of paths, if the images come from a table.
        mean: Per-channel mean of the pixels in 0..1, to subtract. By default nothing is subtracted.
        std: Their standard deviation, to divide by.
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
    ) -> None:
        super().__init__()
        require_count(image_size=size)
        if channels not in (1, 3):
            raise ValueError(f"image_channels must be 1 or 3, not {channels}.")
        self.channels, self.size, self.column, self.mean, self.std = channels, size, column, mean, std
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
        """`images` (B, channels, size, size) is uint8, or float in 0..1."""
        if images.dtype == torch.uint8:
            images = images / 255
        return (images.to(self.centre.dtype) - self.centre) / self.spread

    def encode(self, raw: Any) -> Tensor:
        """Floats in 0..1 (B, channels, size, size), from paths, PIL images, a table, or an array of pixels."""
        if isinstance(raw, Tensor | np.ndarray):
            return self._from_array(torch.as_tensor(raw.copy() if isinstance(raw, np.ndarray) else raw))
        if hasattr(raw, "columns") and self.column is not None:
            from mtl_mwgrad.data.tables.cells import Table

            raw = Table.from_frame(raw).paths(self.column)
        return self.read([raw] if isinstance(raw, str | os.PathLike | Image.Image) else raw) / 255

    def read(self, images: Sequence[Any]) -> Tensor:
        """Paths or PIL images as uint8 (B, channels, size, size)."""
        return torch.from_numpy(np.stack([self._pixels(image) for image in images])).permute(0, 3, 1, 2)

    def _pixels(self, image: Any) -> np.ndarray:
        if not isinstance(image, Image.Image):
            try:
                with Image.open(Path(image)) as opened:
                    return self._pixels(opened)
            except (OSError, SyntaxError, Image.DecompressionBombError) as error:
                raise ValueError(f"{image} cannot be read as an image ({error}). Replace or remove it.") from None
        image = ImageOps.exif_transpose(image)
        if image.mode.startswith("I"):  # 16 bits, which PIL would clip instead of scaling
            image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:  # what lies under transparent pixels is arbitrary
            image = Image.alpha_composite(Image.new("RGBA", image.size, "black"), image.convert("RGBA"))
        image = image.convert("L" if self.channels == 1 else "RGB")
        image = image.resize((self.size, self.size), Image.Resampling.BILINEAR)
        return np.asarray(image).reshape(self.size, self.size, self.channels)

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
