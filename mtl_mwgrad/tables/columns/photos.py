"""A column of photos, given by their paths."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.image_files import opened, read_pixels
from mtl_mwgrad.pretrained.hub import EncoderFiles, short_name
from mtl_mwgrad.pretrained.image_backbone import image_encoder_files, preprocessing
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn, Slot, evenly_spaced
from mtl_mwgrad.tables.columns.map import MAP_KINDS, working_size
from mtl_mwgrad.tables.columns.photo_files import (
    SMALLEST_CACHED_FILE,
    HashedFile,
    PhotoFiles,
    PhotoSource,
    UnreadablePhoto,
    photo_hashes,
)
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: A cell as `Photo.batch` takes it. None stands for a missing photo.
PhotoCell = PhotoSource | HashedFile | None

#: Smaller photos are enlarged to the area of a square with this side. An encoder's 224 costs four times as much.
SMALLEST_SIDE = 112
#: The sides are multiples of this, which is the stride of most encoders' last stage.
STRIDE = 32
#: Without an encoder, the pixels of all rows are held in memory. They may take so many bytes.
MOST_PIXEL_BYTES = 8 * 2**30
IMAGE_NAME = re.compile(r"(?!\w\w+://).*\.(jpe?g|png|bmp|gif|tiff?|webp|avif|p[bgp]m)", re.IGNORECASE)
_FILES_FOR_SIZE = 64
_FILES_FOR_STATISTICS = 1024


@dataclass(frozen=True)
class Photo(PretrainedColumn[PhotoCell]):
    """Photos that a pretrained encoder reads, or whose pixels go straight to the model's trunks.

    `image_column` asks for the latter. The column then has no `encoder`, it is the only input, no cell may be empty,
    and its `centres` and `scales` are those of the channels.

    Args:
        size: The height and width that each photo is resized to, whole.
        is_bicubic: Whether that is done bicubically, as for the encoder's training, and not bilinearly.
        value_range: The values that are black and white in 16-bit and float files.
        background: The grey level behind transparent pixels.
        channels: 1 for grey, 3 for colour. An encoder always takes colour.
    """

    kind = "image"
    extra = "photos"
    library = "timm"
    backbone = "ImageBackbone"
    default_encoder = "timm/resnet18.a1_in1k"

    size: tuple[int, ...] = ()
    is_bicubic: bool = False
    value_range: tuple[float, ...] | None = None
    background: int = 0
    channels: int = 3

    @staticmethod
    def find(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
        return image_encoder_files(encoder, fingerprint)

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        cells = table.text(name)
        return bool(cells.where(IMAGE_NAME.fullmatch).sum() > (~cells.missing).sum() / 2)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        if name == choices.image_column:
            return cls.read_by(ImageEncoder(choices.image_channels, choices.image_size), name)
        if name not in choices.declared and not any(map(_exists, table.located(name, True, Image.Image))):
            problem = (
                f"names a photo, but none of the column's files exists. Relative paths start at "
                f"{table.folder.resolve()}. Put the photos there, list the column in `ignore`, or set `columns` to "
                f"{{{name}: category}}."
            )
            table.refuse(name, ~table.missing(name), problem)
        PhotoFiles(table, name, may_be_missing=True).sources()  # An absent file is refused before any download.
        return super().detect(table, name, choices)

    @classmethod
    def read_by(cls, images: ImageEncoder, name: str) -> Photo:
        """A column without a pretrained encoder, which reads and scales its photos as `images` does."""
        return cls(
            name,
            centres=tuple(images.mean or ()),
            scales=tuple(images.std or ()),
            size=(images.size, images.size),
            value_range=tuple(images.value_range) if images.value_range else None,
            background=images.background,
            channels=images.channels,
        )

    def image_encoder(self) -> ImageEncoder:
        """The opposite of `read_by`: the module that reads and scales the pixels for the trunks."""
        return ImageEncoder(
            self.channels,
            self.size[0],
            mean=list(self.centres) or None,
            std=list(self.scales) or None,
            value_range=list(self.value_range) if self.value_range else None,
            background=self.background,
        )

    def photos_in(self, table: Table) -> PhotoFiles:
        return PhotoFiles(table, self.name, may_be_missing=self.has_encoder)

    def describe(self) -> str:
        height, width = self.size
        if self.has_encoder:
            return f"{self.name} ({self.encoder_description()}, {width} × {height} pixels)"
        return f"{self.name} ({self.channels} × {height} × {width})"

    def row_keys(self, table: Table) -> np.ndarray:
        """With an encoder, the hashes that its cache needs serve as the keys too."""
        if not self.has_encoder:
            return self.photos_in(table).content_keys()
        hashes = [key or b"" for key in photo_hashes(table, self.name)]
        return np.array([int.from_bytes(key[:8], "little") for key in hashes], np.uint64)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Photo:
        survey = self.photos_in(table).survey(np.flatnonzero(train))
        column = replace(self, value_range=survey.value_range, background=survey.background)
        if not self.has_encoder:
            return column._with_channel_statistics(table, train)
        if any(kind in MAP_KINDS for kind in choices.targets.values()):
            size = working_size(table, choices)
        else:
            size = self._typical_size(table, train, choices.photo_size)
        column = replace(column, size=size, is_bicubic=preprocessing(self.files).interpolation == "bicubic")
        return column.with_embedding_statistics(table, train)

    def slots(self) -> list[Slot]:
        return super().slots() if self.has_encoder else []

    def encode(self, table: Table) -> np.ndarray:
        """Without an encoder, the result is the pixels (rows, channels, height, width)."""
        return super().encode(table) if self.has_encoder else self._all_pixels(table)

    def reading(self) -> str:
        settings = [self.channels, *self.size, int(self.is_bicubic), self.background, *(self.value_range or ())]
        return "-".join(map(str, settings))

    def contents(self, table: Table) -> tuple[list[bytes | None], list[PhotoCell]]:
        hashes = photo_hashes(table, self.name)
        cells: list[PhotoCell] = []
        for source, key in zip(self.photos_in(table).sources(), hashes, strict=True):
            cells.append(HashedFile(source, key) if isinstance(source, Path) else source)
        return hashes, cells

    def embedded(self, table: Table) -> np.ndarray:
        try:
            return super().embedded(table)
        except UnreadablePhoto:
            self.sources(table)  # This raises the same error with the number of the row.
            raise

    def sources(self, table: Table) -> list[PhotoCell]:
        photos = self.photos_in(table)
        photos.check(self._pixels, f"checked-{self.reading()}")
        return list(photos.sources())

    def batch(self, cells: Sequence[PhotoCell]) -> Tensor:
        """(B, 3, H, W): uint8, or with a `value_range` floats in 0..1. A missing photo is plain grey."""
        return torch.from_numpy(np.stack([self._pixels(cell) for cell in cells])).permute(0, 3, 1, 2)

    def augmented(self, batch: Tensor, seeds: Sequence[int], mirror: bool) -> Tensor:
        """A mirror image and a slight crop. The colours stay, since a target may be about them."""
        from torchvision.transforms import v2  # It takes seconds to import, and only fine-tuning needs it.

        aspect = self.size[1] / self.size[0]
        crop = v2.RandomResizedCrop(self.size, scale=(0.8, 1), ratio=(0.9 * aspect, 1.1 * aspect))
        change = v2.Compose([crop, v2.RandomHorizontalFlip(0.5 if mirror else 0)])
        photos = []
        with torch.random.fork_rng(devices=[]):  # torchvision draws from the global generator.
            for photo, seed in zip(batch, seeds, strict=True):
                torch.default_generator.manual_seed(seed)
                photos.append(change(photo))
        return torch.stack(photos)

    def example(self, count: int) -> Tensor:
        return torch.zeros(count, self.channels, *self.size)

    def input_description(self) -> str:
        pixels = f"RGB pixels in 0..1, resized whole to {self.size[1]} × {self.size[0]}"
        if self.is_finetuned:
            return f"{self.name} as {pixels}"
        return f"{self.name} as the output of ImageBackbone({short_name(self.encoder)!r}) on {pixels}"

    def _pixels(self, cell: PhotoCell) -> np.ndarray:
        """(height, width, channels) of one photo, for the encoder."""
        content = None
        if isinstance(cell, HashedFile):
            content = cell.read()
            cell = cell.path
        if cell is None:
            cell = Image.new("L", (1, 1), 128)
        resample = Image.Resampling.BICUBIC if self.is_bicubic else Image.Resampling.BILINEAR
        try:
            with opened(cell, content) as image:
                if isinstance(cell, Path):  # A large JPEG decodes much faster at a fraction of its size.
                    image.draft(None, (2 * max(self.size), 2 * max(self.size)))
                return read_pixels(image, self.channels, self.size, self.value_range, self.background, resample)
        except ValueError as error:
            raise UnreadablePhoto(str(error)) from None

    def _all_pixels(self, table: Table, rows: np.ndarray | None = None) -> np.ndarray:
        """(rows, channels, height, width), for the trunks: uint8, or with a `value_range` floats in 0..1."""
        images = self.image_encoder()
        shape = (self.channels, *self.size)
        dtype = np.dtype(np.uint8 if self.value_range is None else np.float32)
        bytes_per_photo = math.prod(shape) * dtype.itemsize
        if len(table) * bytes_per_photo > MOST_PIXEL_BYTES:
            raise ValueError(
                f"{len(table):,} images of size {images.size} exceed the limit of {MOST_PIXEL_BYTES // 2**30} GiB. "
                "Lower `image_size`, or write a DataModule that streams them."
            )

        def read(source: PhotoSource) -> bytes:
            return images.pixels(source).transpose(2, 0, 1).astype(dtype).tobytes()

        # The cache then takes at most a tenth of the room that the files take.
        smallest = max(10 * bytes_per_photo, SMALLEST_CACHED_FILE)
        pixels = np.empty((len(table if rows is None else rows), *shape), dtype)
        for place, content in enumerate(self.photos_in(table).each(read, f"pixels-{self.reading()}", rows, smallest)):
            assert content is not None
            pixels[place] = np.frombuffer(content, dtype).reshape(shape)
        return pixels

    def _with_channel_statistics(self, table: Table, train: np.ndarray) -> Photo:
        rows = evenly_spaced(np.flatnonzero(train), _FILES_FOR_STATISTICS)
        pixels = torch.from_numpy(self._all_pixels(table, rows))
        if pixels.dtype == torch.uint8:
            pixels = pixels / 255
        means = pixels.mean((0, 2, 3))
        deviations = pixels.std((0, 2, 3)).clamp(min=1e-3)
        return replace(self, centres=tuple(means.tolist()), scales=tuple(deviations.tolist()))

    def _typical_size(self, table: Table, train: np.ndarray, longer_side: int | None) -> tuple[int, ...]:
        """The photos' typical proportions, at their own size as far as the encoder has a use for it."""
        settings = preprocessing(self.files)
        if not settings.takes_any_size:
            if longer_side not in (None, max(settings.size)):
                raise ValueError(f"{short_name(self.encoder)} takes one size of photo only. Leave out `photo_size`.")
            return settings.size
        rows = evenly_spaced(np.flatnonzero(train & ~table.missing(self.name)), _FILES_FOR_SIZE)
        sizes = self.photos_in(table).sizes(rows)
        typical = np.median(np.array(sizes or [list(settings.size)]), 0)
        area = min(max(typical.prod(), SMALLEST_SIDE**2), math.prod(settings.size))
        scale = longer_side / typical.max() if longer_side else (area / typical.prod()) ** 0.5
        return tuple(STRIDE * max(round(side * scale / STRIDE), 1) for side in typical.tolist())


def _exists(source: PhotoSource | None) -> bool:
    return isinstance(source, Image.Image) or (source is not None and os.path.isfile(source))
