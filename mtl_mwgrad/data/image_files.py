"""From an image's stored values to pixels, where the file does not say what is black, white or behind it."""

import io
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps

log = logging.getLogger(__name__)

#: The grey levels that may be fitted as a background.
BACKGROUNDS = (0, 255, 128)
_FITTED = "train on such images, which fits it"
#: A value is far outside a range if it is beyond it by this share of its width.
_FAR = 0.25

#: An image's path, or the image itself.
ImageSource = str | os.PathLike[str] | Image.Image


@contextmanager
def opened(image: ImageSource, content: bytes | None = None) -> Iterator[Image.Image]:
    """Open the `image`, from its file's `content` if that has been read already. Errors name the file."""
    if isinstance(image, Image.Image):
        yield image
        return
    try:
        with Image.open(Path(image) if content is None else io.BytesIO(content)) as file:
            yield file
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{image} cannot be read as an image ({error}). Replace or remove it.") from None
    except ValueError as error:
        raise ValueError(f"{image}: {error}") from None


class Survey:
    """Fits one range and one background for all images, so that equal values give equal pixels in each.

    It takes what `measure` gives for each image. That is a plain list, so that it can be cached.
    """

    def __init__(self, measurements: Iterable[Sequence[float]]) -> None:
        measurements = list(measurements)
        self._extremes = [value for values in measurements if len(values) == 2 for value in values]
        self._contrasts = [values for values in measurements if len(values) == len(BACKGROUNDS)]

    @staticmethod
    def measure(source: ImageSource) -> list[float]:
        """A 16-bit or float image's two extremes, a transparent one's contrast with each background, or nothing."""
        with opened(source) as image:
            if _is_deep(image):
                values = _values(image)
                return [float(values.min()), float(values.max())]
            if image.has_transparency_data:
                grey, alpha = np.asarray(image.convert("RGBA").convert("LA"), np.float32).transpose(2, 0, 1)
                if alpha.min() < 255 and alpha.any():
                    return [float(np.average(abs(grey - level), weights=alpha)) for level in BACKGROUNDS]
        return []

    @property
    def value_range(self) -> tuple[float, float] | None:
        if not self._extremes:
            return None
        low = min(self._extremes)
        high = max(self._extremes)
        if high <= low:  # All images are plain, and the range still needs a width.
            high = low + (abs(low) or 1.0)
        return low, high

    @property
    def background(self) -> int:
        """The grey level against which the faintest image stands out most."""
        return BACKGROUNDS[np.min(self._contrasts, 0).argmax()] if self._contrasts else 0


def read_pixels(
    image: Image.Image,
    channels: int,
    size: tuple[int, ...],
    value_range: Sequence[float] | None,
    background: int,
    resample: Image.Resampling = Image.Resampling.BILINEAR,
) -> np.ndarray:
    """(height, width, channels): uint8, or with a `value_range` float32 in 0..1, which keeps every level."""
    height, width = size
    # Of a colour file with 16 bits, PIL keeps the upper 8.
    is_cut = not _is_deep(image) and isinstance(image, ImageFile.ImageFile) and ";16" in str(image.tile)
    image = ImageOps.exif_transpose(image)
    if _is_deep(image):
        if value_range is not None:
            grey = Image.fromarray(_scaled(_values(image), *value_range))
            grey = grey.resize((width, height), resample)
            return np.asarray(grey).clip(0, 1)[..., None].repeat(channels, 2)
        image = Image.fromarray(_by_convention(image))
    if is_cut and 0 < np.asarray(image.convert("RGB")).max() < 16:
        raise ValueError(
            "The image uses at most 12 of its 16 bits, and only the upper 8 of a colour image can be read. "
            "Save it in grey, or scale its values to 8 or 16 bits."
        )
    if image.has_transparency_data:  # The colours under transparent pixels are arbitrary.
        image = _flattened(image.convert("RGBA"), background)
    image = image.convert("L" if channels == 1 else "RGB").resize((width, height), resample)
    pixels = np.asarray(image).reshape(*size, channels)
    return pixels if value_range is None else pixels / np.float32(255)


def _is_deep(image: Image.Image) -> bool:
    """Whether the image is grey in 16 or 32 bits, which PIL would clip instead of scaling."""
    return image.mode.startswith(("I", "F"))


def _values(image: Image.Image) -> np.ndarray:
    values = np.asarray(image).astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("The image has pixels that are NaN or infinite. Fill them in.")
    return values


def _scaled(values: np.ndarray, low: float, high: float) -> np.ndarray:
    margin = _FAR * (high - low)
    if ((values < low - margin) | (values > high + margin)).mean() > 0.5:
        raise ValueError(
            f"The image has values from {values.min():g} to {values.max():g}, and most are far outside the model's "
            f"range, {low:g} to {high:g}. Save it on the scale of the training images, or {_FITTED}."
        )
    if ((values < low) | (values > high)).mean() > 0.01:
        message = "An image with values from %g to %g is clipped to the model's range, %g to %g."
        log.warning(message, values.min(), values.max(), low, high)
    return ((values - low) / (high - low)).clip(0, 1).astype(np.float32)


def _by_convention(image: Image.Image) -> np.ndarray:
    """uint8 from an image without a known range. Floats must lie in 0..1, and whole numbers must need 16 bits."""
    values = _values(image)
    low = values.min()
    high = values.max()
    white = 1 if image.mode == "F" else 65535
    if low < 0 or high > white or (white > 1 and 0 < high < 4096):
        raise ValueError(
            f"The image has values from {low:g} to {high:g}, and the model does not know which value is white. "
            f"Save it in 8 bits, set the ImageEncoder's `value_range`, or {_FITTED}."
        )
    return (values / (white / 255)).round().astype(np.uint8)


def _flattened(image: Image.Image, background: int) -> Image.Image:
    flat = Image.alpha_composite(Image.new("RGBA", image.size, (background,) * 3), image).convert("RGB")
    shows_a_shape = np.ptp(np.asarray(image.getchannel("A"))) > 127
    if shows_a_shape and abs(np.asarray(flat, np.int16) - background).max() < 8:
        raise ValueError(
            f"The image is transparent, and vanishes against the model's background (grey level {background}). "
            f"Save it without transparency, set the ImageEncoder's `background`, or {_FITTED}."
        )
    return flat
