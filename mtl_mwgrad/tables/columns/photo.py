"""A column of photos, given by their paths. The model takes their pixels, or a pretrained encoder reads them."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.image_files import Survey, opened, read_pixels
from mtl_mwgrad.pretrained.hub import short_name
from mtl_mwgrad.pretrained.image_backbone import image_encoder_files, preprocessing
from mtl_mwgrad.tables.columns.column import InputColumn, Slot
from mtl_mwgrad.tables.columns.keys import bytes_key
from mtl_mwgrad.tables.columns.map import MAP_KINDS, working_size
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn
from mtl_mwgrad.tables.embedding_cache import of_files
from mtl_mwgrad.tables.maps.files import upright_size
from mtl_mwgrad.tables.reading.memory import once_per_column
from mtl_mwgrad.ticker import ticking

if TYPE_CHECKING:
    from mtl_mwgrad.tables.choices import Choices
    from mtl_mwgrad.tables.reading.cells import Table

Source = Path | Image.Image | None

#: Smaller photos are enlarged to the area of a square with this side. An encoder's 224 costs four times as much.
SMALLEST_SIDE = 112
#: The sides are multiples of this, which is the stride of most encoders' last stage.
STRIDE = 32
_FILES_FOR_SIZE, _FILES_FOR_STATISTICS = 64, 1024
#: Reading a file of fewer bytes is as quick as looking it up in the cache.
SMALLEST_KEPT_FILE = 2**15
MAX_IMAGE_BYTES = 8 * 2**30
IMAGE_NAME = re.compile(r"(?!\w\w+://).*\.(jpe?g|png|bmp|gif|tiff?|webp|avif|p[bgp]m)", re.IGNORECASE)


@dataclass(frozen=True)
class PhotoColumn(InputColumn):
    """Finds, checks and surveys the files. In Python a cell may also hold a PIL image."""

    may_be_missing: ClassVar[bool] = False

    def paths(self, table: Table) -> list[Source]:
        return table.paths(self.name, self.may_be_missing, Image.Image)

    def each(
        self,
        table: Table,
        read: Callable[[Any], bytes],
        kept_as: str,
        rows: np.ndarray | None = None,
        smallest: int = SMALLEST_KEPT_FILE,
    ) -> Iterator[Any]:
        """What `read` gives for the photo of each of the `rows`, or None if there is none. An error names the cell.

        For files of at least `smallest` bytes the ranks share this work, through the cache's file `kept_as`.
        """
        sources, chosen = self.paths(table), range(len(table)) if rows is None else rows.tolist()

        def read_row(row: int) -> Any:
            try:
                return None if sources[row] is None else read(sources[row])
            except (ValueError, OSError) as error:
                raise ValueError(f"{table.row(row)}, column {self.name!r}: {error}") from None

        paths = {row: path for row in chosen if isinstance(path := sources[row], Path)}
        kept = of_files(f"photos-{kept_as}", paths, read_row, smallest, title := f"Reading the photos of {self.name}")
        for row in map(chosen.__getitem__, ticking(len(chosen), title)):
            yield kept.pop(row, None) or read_row(row)

    def surveyed(self, table: Table, train: np.ndarray) -> dict[str, Any]:
        """The fields `value_range` and `background`, as they suit the training rows."""
        measured = self.each(table, lambda source: _as_json(Survey.measure(source)), "survey", np.flatnonzero(train))
        survey = Survey(map(json.loads, filter(None, measured)))
        return {"value_range": survey.value_range, "background": survey.background}


@dataclass(frozen=True)
class Pixels(PhotoColumn):
    """The `image_column`, which is the only input and is held in memory. The fields are an `ImageEncoder`'s."""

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
        keys = self.each(table, lambda source: _as_json(bytes_key(_content(source))), "keys")
        return np.fromiter(map(json.loads, keys), np.uint64)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Pixels:
        column, rows = replace(self, **self.surveyed(table, train)), np.flatnonzero(train)
        images = torch.from_numpy(column.encode(table, rows[:: len(rows) // _FILES_FOR_STATISTICS + 1]))
        pixels = images / (255 if images.dtype == torch.uint8 else 1)
        mean, std = pixels.mean((0, 2, 3)), pixels.std((0, 2, 3)).clamp(min=1e-3)
        return replace(column, mean=tuple(mean.tolist()), std=tuple(std.tolist()))

    def slots(self) -> list[Slot]:
        return []

    def encode(self, table: Table, rows: np.ndarray | None = None) -> np.ndarray:
        """(rows, channels, size, size): uint8, or with a `value_range` floats in 0..1."""
        encoder, shape = self.encoder(), (self.channels, self.size, self.size)
        dtype = np.dtype(np.uint8 if self.value_range is None else np.float32)
        if len(table) * (size := math.prod(shape) * dtype.itemsize) > MAX_IMAGE_BYTES:
            raise ValueError(
                f"{len(table):,} images of size {self.size} exceed the limit of {MAX_IMAGE_BYTES // 2**30} GiB. "
                "Lower `image_size`, or write a DataModule that streams them."
            )

        def read(source: Source) -> bytes:
            return encoder.pixels(source).transpose(2, 0, 1).astype(dtype).tobytes()

        kept_as = "-".join(map(str, ["pixels", *shape, self.background, *(self.value_range or ())]))
        # The cache then takes at most a tenth of the room that the files take.
        images = self.each(table, read, kept_as, rows, max(10 * size, SMALLEST_KEPT_FILE))
        arrays = (np.frombuffer(image, dtype).reshape(shape) for image in images)
        return np.fromiter(arrays, np.dtype((dtype, shape)), len(table if rows is None else rows))


class HashedFile(NamedTuple):
    """A photo whose embedding is cached under `key`, and so must be made from the bytes that have this hash."""

    path: Path
    key: bytes | None

    def read(self) -> bytes:
        try:
            content = self.path.read_bytes()
        except OSError as error:
            raise UnreadablePhoto(f"{self.path} cannot be read ({error.strerror}). Restore it.") from None
        if _hash(content) != self.key:
            raise ValueError(f"{self.path} changed while the photos were being read. Run again once they stay put.")
        return content


@dataclass(frozen=True)
class Photo(PretrainedColumn, PhotoColumn):
    """
    Args:
        size: The height and width that each photo is resized to, whole.
        is_bicubic: Whether that is done bicubically, as for the encoder's training, and not bilinearly.
        value_range: The values that are black and white in 16-bit and float files.
        background: The grey level behind transparent pixels.
    """

    kind = "image"
    extra, library, backbone = "photos", "timm", "ImageBackbone"
    default_encoder = "timm/resnet18.a1_in1k"
    find = staticmethod(image_encoder_files)
    may_be_missing = True

    size: tuple[int, ...] = ()
    is_bicubic: bool = False
    value_range: tuple[float, ...] | None = None
    background: int = 0

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        cells = table.text(name)
        return bool(cells.where(IMAGE_NAME.fullmatch).sum() > (~cells.missing).sum() / 2)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        sources = table.located(name, cls.may_be_missing, Image.Image)
        if name not in choices.declared and not any(map(_exists, sources)):
            problem = (
                f"names a photo, but none of the column's files exists. Relative paths start at "
                f"{table.folder.resolve()}. Put the photos there, list the column in `ignore`, or set `columns` to "
                f"{{{name}: category}}."
            )
            table.refuse(name, ~table.missing(name), problem)
        cls(name).paths(table)  # before any download
        return super().detect(table, name, choices)

    def describe(self) -> str:
        return f"{super().describe()[:-1]}, {self.size[1]} × {self.size[0]} pixels)"

    def row_keys(self, table: Table) -> np.ndarray:
        return np.array([int.from_bytes((key or b"")[:8], "little") for key in _hashes(table, self.name)], np.uint64)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Photo:
        surveyed = self.surveyed(table, train)
        has_maps = any(kind in MAP_KINDS for kind in choices.targets.values())
        column = replace(
            self,
            size=working_size(table, choices) if has_maps else self._working_size(table, train, choices.photo_size),
            is_bicubic=preprocessing(self.files).interpolation == "bicubic",
            **surveyed,
        )
        return PretrainedColumn.fitted(column, table, train, choices)

    def reading(self) -> str:
        return "-".join(map(str, [*self.size, int(self.is_bicubic), self.background, *(self.value_range or ())]))

    def contents(self, table: Table) -> tuple[list[bytes | None], list[Any]]:
        cells = zip(self.paths(table), hashes := _hashes(table, self.name), strict=True)
        return hashes, [HashedFile(cell, key) if isinstance(cell, Path) else cell for cell, key in cells]

    def embedded(self, table: Table) -> np.ndarray:
        try:
            return super().embedded(table)
        except UnreadablePhoto:
            self.sources(table)  # names the row
            raise

    def sources(self, table: Table) -> list[Source]:
        list(self.each(table, lambda source: _as_json(self._pixels(source).shape), f"checked-{self.reading()}"))
        return self.paths(table)

    def batch(self, cells: Sequence[Source | HashedFile]) -> Tensor:
        """(B, 3, H, W): uint8, or with a `value_range` floats in 0..1. A missing photo is plain grey."""
        return torch.from_numpy(np.stack([self._pixels(source) for source in cells])).permute(0, 3, 1, 2)

    def augmented(self, batch: Tensor, seeds: Sequence[int], mirror: bool) -> Tensor:
        """A mirror image and a slight crop. The colours stay, since a target may be about them."""
        from torchvision.transforms import v2

        aspect = self.size[1] / self.size[0]
        crop = v2.RandomResizedCrop(self.size, scale=(0.8, 1), ratio=(0.9 * aspect, 1.1 * aspect))
        change, photos = v2.Compose([crop, v2.RandomHorizontalFlip(0.5 if mirror else 0)]), []
        with torch.random.fork_rng(devices=[]):  # torchvision draws from the global generator
            for photo, seed in zip(batch, seeds, strict=True):
                torch.default_generator.manual_seed(seed)
                photos.append(change(photo))
        return torch.stack(photos)

    def example(self, count: int) -> Tensor:
        return torch.zeros(count, 3, *self.size)

    def input_description(self) -> str:
        pixels = f"RGB pixels in 0..1, resized whole to {self.size[1]} × {self.size[0]}"
        if self.is_finetuned:
            return f"{self.name} as {pixels}"
        return f"{self.name} as the output of ImageBackbone({short_name(self.encoder)!r}) on {pixels}"

    def _pixels(self, cell: Source | HashedFile) -> np.ndarray:
        source, content = (cell.path, cell.read()) if isinstance(cell, HashedFile) else (cell, None)
        resample = Image.Resampling.BICUBIC if self.is_bicubic else Image.Resampling.BILINEAR
        try:
            with opened(Image.new("L", (1, 1), 128) if source is None else source, content) as image:
                if isinstance(source, Path):  # a large JPEG decodes much faster at a fraction of its size
                    image.draft(None, (2 * max(self.size),) * 2)
                return read_pixels(image, 3, self.size, self.value_range, self.background, resample)
        except ValueError as error:
            raise UnreadablePhoto(str(error)) from None

    def _working_size(self, table: Table, train: np.ndarray, longer_side: int | None) -> tuple[int, ...]:
        """The photos' typical proportions, at their own size as far as the encoder has a use for it."""
        settings = preprocessing(self.files)
        if not settings.takes_any_size:
            if longer_side not in (None, max(settings.size)):
                raise ValueError(f"{short_name(self.encoder)} takes one size of photo only. Leave out `photo_size`.")
            return settings.size
        rows = np.flatnonzero(train & ~table.missing(self.name))
        sizes = list(map(json.loads, self.each(table, _size, "sizes", rows[:: len(rows) // _FILES_FOR_SIZE + 1])))
        typical = np.median(np.array(sizes or [settings.size]), 0)
        area = min(max(typical.prod(), SMALLEST_SIDE**2), math.prod(settings.size))
        scale = longer_side / typical.max() if longer_side else (area / typical.prod()) ** 0.5
        return tuple(STRIDE * max(round(side * scale / STRIDE), 1) for side in typical.tolist())


class UnreadablePhoto(ValueError):
    """It names the file, and not yet the table's row."""


@once_per_column
def _hashes(table: Table, name: str) -> list[bytes | None]:
    return list(Photo(name).each(table, lambda source: _hash(_content(source)), "hashes"))


def _exists(source: Source) -> bool:
    return isinstance(source, Image.Image) or (source is not None and os.path.isfile(source))


def _size(source: Path | Image.Image) -> bytes:
    return _as_json(upright_size(source) if isinstance(source, Path) else source.size[::-1])


def _as_json(value: Any) -> bytes:
    return json.dumps(value).encode()


def _content(source: Path | Image.Image) -> bytes:
    if isinstance(source, Path):
        return source.read_bytes()
    about = source.mode, source.size, source.getpalette(), source.info.get("transparency"), dict(source.getexif())
    return repr(about).encode() + source.tobytes()


def _hash(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:16]
