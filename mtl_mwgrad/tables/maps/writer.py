"""Predicted masks and maps of values as image files, each at the size of its photo."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from mtl_mwgrad.files import replacing
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.columns.mask import COLOUR, MaskTarget
from mtl_mwgrad.tables.maps.files import resized_by_picking, upright_size
from mtl_mwgrad.tasks.task import Prediction

#: A batch's intervals, as their lower and upper ends, or its sets of classes.
Region = Tensor | tuple[Tensor, Tensor]
#: One row's maps, by the name of their field.
Maps = dict[str, Image.Image | Tensor]


class MapWriter:
    """Beside `NAME.csv`, writes `NAME_maps/TASK/PHOTO_FIELD.png`, `.tiff` or `.npy`, for each field of a prediction.

    Args:
        output: The CSV file that will name the images.
        columns: The targets to write maps for.
        photos: The photo of every row that will be predicted. A row without one gets no maps.
    """

    def __init__(self, output: Path, columns: Sequence[MapTarget], photos: Sequence[Path | None]) -> None:
        self.folder = output.with_name(f"{output.stem}_maps")
        self.columns = columns
        self.photos = photos
        #: The CSV's columns, such as mask_confidence: each row's file, relative to the CSV's folder.
        self.files: dict[str, list[str | None]] = {}
        self.tasks = {column.name for column in columns}
        self._rows_written = 0
        self._stems = _distinct_stems([photo for photo in photos if photo is not None])
        self._subfolders = [re.sub(r"[^\w -]", "_", column.name) for column in columns]
        if len({name.casefold() for name in self._subfolders}) < len(columns):
            self._subfolders = [f"{place}_{name}" for place, name in enumerate(self._subfolders)]

    def write(self, predictions: Mapping[str, Prediction], regions: Mapping[str, Region]) -> None:
        """Write the maps of the next batch. `regions` are its intervals and sets, if there are any."""
        for place in range(len(predictions[self.columns[0].name].value)):
            row = self._rows_written
            self._rows_written += 1
            photo = self.photos[row]
            if photo is None:
                continue
            size = upright_size(photo)
            for column, subfolder in zip(self.columns, self._subfolders, strict=True):
                prediction = Prediction(*(field[place].cpu() for field in predictions[column.name]))
                maps = _maps(column, prediction, size) | _region_maps(regions.get(column.name), place, size)
                for field, content in maps.items():
                    path = _save(content, self.folder / subfolder / f"{self._stems[photo]}_{field}")
                    cells = self.files.setdefault(f"{column.name}_{field}", [None] * len(self.photos))
                    relative = path.relative_to(self.folder.parent).as_posix()
                    cells[row] = os.fsencode(relative).decode(errors="replace")  # A file's name need not be UTF-8.


def mask_image(column: MaskTarget, classes: np.ndarray) -> Image.Image:
    """Class indices (H, W) in the form of the training masks: their colours, their palette, or their numbers."""
    codes = np.array(column.codes)
    if codes.max() >= COLOUR:
        packed = np.where(codes >= COLOUR, codes - COLOUR, codes * 0x010101)
        rgb = (packed[:, None] >> [16, 8, 0]) & 255
        return Image.fromarray(rgb.astype(np.uint8)[classes])
    dtype = np.min_scalar_type(codes.max()) if codes.max() < 2**16 else np.dtype(np.int32)
    image = Image.fromarray(codes.astype(dtype)[classes])
    if column.colours is not None and dtype == np.uint8:
        colours = dict(zip(column.codes, column.colours, strict=True))
        image.putpalette(b"".join(colours.get(code, 0).to_bytes(3, "big") for code in range(256)))
    return image


def _maps(column: MapTarget, prediction: Prediction, size: tuple[int, ...]) -> Maps:
    maps: Maps = {}
    if isinstance(column, MaskTarget):
        # The probabilities are resized, never the indices. One class at a time keeps a large photo within memory.
        confidence = torch.full(size, -1.0)
        classes = torch.zeros(size, dtype=torch.long)
        for index, probabilities in enumerate(prediction.mean):
            probabilities = _resized(probabilities, size)
            classes.masked_fill_(probabilities > confidence, index)
            confidence = torch.maximum(confidence, probabilities)
        maps |= {"prediction": mask_image(column, classes.numpy()), "confidence": confidence}
    else:
        maps["prediction"] = _resized(prediction.value, size)
    maps["data_uncertainty"] = _resized(prediction.data_uncertainty, size)
    maps["model_uncertainty"] = _resized(prediction.model_uncertainty, size)
    return maps


def _region_maps(region: Region | None, place: int, size: tuple[int, ...]) -> Maps:
    if region is None:
        return {}
    if isinstance(region, tuple):
        lower, upper = region
        return {"lower": _resized(lower[place].cpu(), size), "upper": _resized(upper[place].cpu(), size)}
    return {"set": resized_by_picking(region[place].cpu(), size)}


def _resized(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    """(h, w) or (channels, h, w) as float32 of another size."""
    batch = maps.float().reshape(1, -1, *maps.shape[-2:])
    return F.interpolate(batch, size, mode="bilinear").reshape(*maps.shape[:-2], *size)


def _save(content: Image.Image | Tensor, stem: Path) -> Path:
    """An image as PNG where that holds it, numbers (H, W) as a float TIFF, and more channels as .npy (H, W, n)."""
    if isinstance(content, Tensor) and content.ndim == 2:
        content = Image.fromarray(content.numpy())
    if isinstance(content, Tensor):
        suffix = "npy"
    elif content.mode in ("F", "I"):
        suffix = "tiff"
    else:
        suffix = "png"
    path = stem.with_name(f"{stem.name}.{suffix}")
    with replacing(path) as partial, partial.open("wb") as file:
        if isinstance(content, Tensor):
            np.save(file, content.movedim(0, -1).numpy())
        else:
            content.save(file, suffix)
    return path


def _distinct_stems(photos: Sequence[Path]) -> dict[Path, Path]:
    """Each photo's path below the folder that they have in common. The suffix stays only where it tells two apart."""
    absolute = {photo: Path(os.path.abspath(photo)) for photo in photos}
    common = os.path.commonpath([path.parent for path in absolute.values()]) if photos else ""
    relative = {photo: path.relative_to(common) for photo, path in absolute.items()}
    counts = Counter(path.with_suffix("") for path in set(relative.values()))
    stems = {}
    for photo, path in relative.items():
        stem = path.with_suffix("")
        stems[photo] = path if counts[stem] > 1 else stem
    return stems
