"""Random changes to a photo and its maps, which keep them aligned pixel by pixel."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional as F

from mtl_mwgrad.tables.maps.files import nearest_pixels

#: A training crop has this share of the photo's height and width. An epoch then costs less than half as much.
CROP_SHARE = 2 / 3
#: Smaller photos are not cropped, because a backbone's last stage would have too few pixels left.
SMALLEST_CROP = 64
LOWEST_ZOOM = 0.8
HIGHEST_ZOOM = 1.4
#: Brightness and contrast each change by up to this share.
LIGHT_CHANGE = 0.25


def augmented_together(
    photo: Tensor,
    maps: Mapping[str, Tensor],
    generator: torch.Generator,
    has_row_targets: bool = False,
    mirror: bool = False,
) -> tuple[Tensor, dict[str, Tensor]]:
    """Mirror, crop and zoom a photo and its maps alike, and change the photo's light.

    A map's values are only ever picked, never interpolated, so no class or depth arises that the map did not hold.

    Args:
        photo: (channels, H, W), as uint8 or as floats in 0..1. The result has the same dtype.
        maps: Masks as integers (H, W), and maps of values as floats (..., H, W). Zooming would change how far things
            seem, so it is done only if all are masks.
        has_row_targets: Whether some target describes the whole photo. A crop could lose its subject, so none is made.
        mirror: Whether half of the photos are mirrored. The other changes are the same either way.
    """
    flip, zoom, top, left, brightness, contrast = torch.rand(6, generator=generator).tolist()
    maps = dict(maps)
    pixels = photo / 255 if photo.dtype == torch.uint8 else photo
    if not has_row_targets:
        may_zoom = not any(values.is_floating_point() for values in maps.values())
        factor = LOWEST_ZOOM * (HIGHEST_ZOOM / LOWEST_ZOOM) ** zoom if may_zoom else 1
        height = _cropped_side(photo.shape[1])
        width = _cropped_side(photo.shape[2])
        rows, picked_rows = _window(photo.shape[1], height, factor, top)
        columns, picked_columns = _window(photo.shape[2], width, factor, left)
        pixels = F.interpolate(pixels[None, :, rows, columns], (height, width), mode="bilinear")[0]
        maps = {name: values[..., picked_rows[:, None], picked_columns] for name, values in maps.items()}
    if mirror and flip < 0.5:
        pixels = pixels.flip(-1)
        maps = {name: values.flip(-1) for name, values in maps.items()}
    pixels = (pixels - pixels.mean()) * _light_factor(contrast) + pixels.mean()
    pixels = (pixels * _light_factor(brightness)).clamp(0, 1)
    if photo.dtype == torch.uint8:
        pixels = (pixels * 255).round().byte()
    return pixels, maps


def changes_beside_mirroring(has_values: bool, has_row_targets: bool) -> list[str]:
    """In words, what `augmented_together` does. `has_values` says whether any map is no mask."""
    light = ["brightness", "contrast"]
    if has_row_targets:
        return light
    return ["cropping", *light] if has_values else ["cropping", "zooming", *light]


def _cropped_side(side: int) -> int:
    return min(max(round(CROP_SHARE * side), SMALLEST_CROP), side)


def _light_factor(draw: float) -> float:
    """From a random number in 0..1 to a factor around 1."""
    return 1 + LIGHT_CHANGE * (2 * draw - 1)


def _window(side: int, crop: int, zoom: float, place: float) -> tuple[slice, Tensor]:
    """Along one axis: the part of the photo that fills the crop, and the nearest pixel for each of the crop's."""
    length = min(round(crop / zoom), side)
    # Some windows would stick out, and are pushed back. Otherwise the photo's edges would hardly ever be seen.
    start = min(max(round((1.5 * place - 0.25) * (side - length)), 0), side - length)
    return slice(start, start + length), start + nearest_pixels(length, crop)
