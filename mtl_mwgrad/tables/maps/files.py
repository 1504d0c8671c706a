"""Reading masks and maps of values from PNG, TIFF and .npy files, with every value as it is stored."""

from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, ImageSequence
from torch import Tensor

from mtl_mwgrad.data.image_files import opened

#: A .npy file whose first axis is no longer than this, and whose last is, has its channels first.
_MOST_CHANNELS = 16
#: The bit by which a TIFF's page says that it is a smaller copy of another.
_REDUCED = 1


def read_map(path: Path) -> np.ndarray:
    """(H, W) or (H, W, channels). A palette image gives its indices, and not its colours."""
    try:
        values = np.load(path, allow_pickle=False) if path.suffix.lower() == ".npy" else _read_image(path)
    except (OSError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise ValueError(f"it cannot be read as a map ({error}). Use a PNG, TIFF or .npy file") from None
    if values.dtype.kind not in "biuf" or values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"it holds {values.dtype} of shape {values.shape}. A map is numbers of shape (height, width) or "
            "(height, width, channels)"
        )
    if values.ndim == 3 and values.shape[0] <= _MOST_CHANNELS < values.shape[2]:
        values = np.moveaxis(values, 0, 2)
    return values[..., 0] if values.ndim == 3 and values.shape[2] == 1 else values


def resized_by_picking(values: Tensor, size: tuple[int, ...]) -> Tensor:
    """Maps (..., H, W) at another size. Each new pixel takes the value of the nearest old one."""
    if values.shape[-2:] == size:
        return values
    rows = nearest_pixels(values.shape[-2], size[0])
    columns = nearest_pixels(values.shape[-1], size[1])
    return values[..., rows[:, None], columns]


def nearest_pixels(old_side: int, new_side: int) -> Tensor:
    """Along one axis of a resized map: for each new pixel, the place of the nearest old one."""
    return ((torch.arange(new_side) + 0.5) * old_side / new_side).long()


def read_palette(path: Path) -> list[int]:
    """A palette image's colours, each as 0xRRGGBB. Any other file has none."""
    if path.suffix.lower() == ".npy":
        return []
    with Image.open(path) as image:
        if image.mode != "P":
            return []
        levels = image.getpalette() or []
    return [int.from_bytes(bytes(levels[start : start + 3]), "big") for start in range(0, len(levels), 3)]


def upright_size(path: Path) -> tuple[int, ...]:
    """The height and width of a photo or a map, once it is turned as its EXIF data says."""
    if path.suffix.lower() == ".npy":
        return read_map(path).shape[:2]
    with opened(path) as image:
        if image.format in ("JPEG", "MPO"):  # The header is enough, and decoding a large photo is slow.
            is_on_its_side = image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
            return image.size if is_on_its_side else image.size[::-1]
        return ImageOps.exif_transpose(image).size[::-1]


def require_one_page(path: Path, subject: str) -> None:
    """Only a TIFF's first page is read. Further ones may be smaller copies of it, as a GeoTIFF's overviews are."""
    if path.suffix.lower() == ".npy":
        return
    with opened(path) as image:
        if image.format != "TIFF":
            return
        kinds = [page.getexif().get(ExifTags.Base.NewSubfileType, 0) for page in ImageSequence.Iterator(image)]
    if any(not kind & _REDUCED for kind in kinds[1:]):
        raise ValueError(f"{subject} is a TIFF of {len(kinds)} pages. Save one page, or a map's channels as .npy")


def _read_image(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        if image.format in ("JPEG", "MPO"):
            raise ValueError("it is a JPEG, whose compression changes the values. Save the original map as a PNG")
        if len(image.getbands()) > 1 and ";16" in str(image.tile):
            raise ValueError("only 8 of its 16 bits per channel can be read. Save it in grey, or as a .npy file")
        values = np.asarray(ImageOps.exif_transpose(image))
        bands = image.getbands()
    if bands[-1] == "A":
        if np.ptp(values[..., -1]):
            raise ValueError("it has transparent pixels, whose values are arbitrary. Save it without an alpha channel")
        values = values[..., :-1]
    return values
