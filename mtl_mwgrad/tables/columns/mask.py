"""A target column of segmentation masks."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import TargetColumn
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.maps.files import read_map, read_palette
from mtl_mwgrad.tasks.dense import Segmentation
from mtl_mwgrad.tasks.task import MISSING, Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: A pixel's code is its stored number. For a colour that is no grey, it is COLOUR + 0xRRGGBB.
COLOUR = 2**32
MOST_CLASSES = 256
#: White, by the type of a file's samples. Where masks differ in depth, the first that occurs gives the codes.
WHITES = {"uint8": 255, "uint16": 65535, "bool": 1}
#: A rarer class gets no higher weight in the loss than one with this share of the pixels.
RAREST_SHARE = 1e-3
_BLURRED = "Masks that were smoothed or compressed look like that: save them with one value for each class"


@dataclass(frozen=True)
class MaskTarget(MapTarget):
    """A class for each pixel. A class is known by its code, which is the number or the colour that the files store.

    Args:
        codes: The code of each class, in the order of the task's classes.
        colours: Each class's colour as 0xRRGGBB, if the masks have a palette. Predicted masks get it too.
        shares: Each class's share of the labelled training pixels.
    """

    kind = "segmentation"
    codes: tuple[int, ...] = ()
    colours: tuple[int, ...] | None = None
    shares: tuple[float, ...] | None = None

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> MaskTarget:
        """The classes come from all rows: one that training lacks must count as a mistake, not go unscored."""
        column = cls.blank(table, name, choices)
        counts, palette = column._survey(table)
        if column.ignore_index is None:
            of_task = task.ignore_index if isinstance(task, Segmentation) and task.ignore_index >= 0 else None
            column = replace(column, ignore_index=_void_white(counts) if of_task is None else of_task)
        if task is not None and task.classes:
            codes = _codes_named([str(class_name) for class_name in task.classes])
        else:
            codes = tuple(sorted(code for code in counts if not column._is_ignored(code)))
            column._require_classes(table, codes, counts)
        colours = tuple(palette.get(code, 0) for code in codes) if palette else None
        return replace(column, codes=codes, colours=colours)

    @property
    def classes(self) -> list[str]:
        return [_name_of(code) for code in self.codes]

    def describe(self) -> str:
        unlabelled = "" if self.ignore_index is None else f"; {self.ignore_index} is unlabelled"
        classes = f"{len(self.codes)} classes: {listed(self.classes, 12)}"
        return f"{self.name} ({classes}{unlabelled}; at {self.size[1]} × {self.size[0]} pixels)"

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> MaskTarget:
        counts, _ = self._survey(table, train)
        total = sum(counts[code] for code in self.codes)
        if not total:
            raise ValueError(f"{table}, column {self.name!r}: no training pixel has a label. Check `ignore_index`.")
        return replace(self, shares=tuple(float(f"{counts[code] / total:.3g}") for code in self.codes))

    def suits(self, refitted: TargetColumn) -> bool:
        return isinstance(refitted, MaskTarget) and replace(refitted, shares=self.shares, colours=self.colours) == self

    def task(self) -> Task:
        """Each class is weighted by the inverse cube root of its share, or thin and rare things are hardly learnt."""
        weights = None
        if self.shares is not None:
            factors = np.maximum(self.shares, RAREST_SHARE) ** -(1 / 3)
            weights = [float(f"{factor:.3g}") for factor in factors / (factors @ self.shares)]
        return Segmentation(len(self.codes), self.classes, class_weights=weights)

    def labels(self, stored: np.ndarray) -> Tensor:
        codes = _codes_in(stored)
        found, places = np.unique(codes, return_inverse=True)
        classes = self._classes_of(found.tolist(), WHITES.get(stored.dtype.name))
        return torch.tensor(classes)[places.reshape(codes.shape)]

    def unlabelled(self, size: tuple[int, ...]) -> Tensor:
        return torch.full(size, MISSING)

    def check(self, path: Path) -> None:
        contents = _contents(path)
        self._classes_of(contents.counts, contents.white)

    def _classes_of(self, stored: Collection[int], white: int | None) -> list[int]:
        return [self._class_of(code) for code in self._at_depth_of(self.codes, stored, white)]

    def _at_depth_of(self, known: Collection[int], stored: Collection[int], white: int | None) -> list[int]:
        """The `stored` codes, or the same greys at another bit depth if more of those are `known` or ignored."""
        readings = [list(stored)]
        for other in WHITES.values():
            if white and known and max(known) <= other:
                readings.append([_at_other_depth(code, white, other) for code in stored])

        def count_known(codes: list[int]) -> int:
            return sum(code in known or self._is_ignored(code) for code in set(codes))

        return max(readings, key=count_known)

    def _class_of(self, code: int) -> int:
        if self._is_ignored(code):
            return MISSING
        if code not in self.codes:
            raise ValueError(
                f"it holds {_name_of(code)}, which is none of the model's classes ({listed(self.classes, 12)}). "
                "Correct the mask, or give that value as `ignore_index`"
            )
        return self.codes.index(code)

    def _is_ignored(self, code: int) -> bool:
        if code < 0 or code == self.ignore_index:
            return True
        # A number above 255 may also mean a colour, as 0xRRGGBB.
        return self.ignore_index is not None and self.ignore_index > 255 and code == COLOUR + self.ignore_index

    def _survey(self, table: Table, rows: np.ndarray | None = None) -> tuple[Counter[int], dict[int, int]]:
        """How many pixels have each code, and the palette's colour for it. The files must agree on what codes mean."""
        by_white: defaultdict[int | None, Counter[int]] = defaultdict(Counter)
        palette: dict[int, int] = {}
        without_palette: set[int] = set()
        has_numbers = False
        has_colours = False
        for row, path in self.files(table, rows):
            with self.naming_the_cell(table, row):
                contents = _contents(path)
                by_white[contents.white].update(contents.counts)
                if not contents.palette:
                    without_palette.update(contents.counts)
                has_numbers |= not contents.is_rgb and max(contents.counts) > 0
                has_colours |= max(contents.counts) >= COLOUR
                if has_numbers and has_colours:
                    raise ValueError("some masks hold colours, and others class numbers. Save them all in one way")
                for code, colour in contents.palette.items():
                    if palette.setdefault(code, colour) != colour:
                        raise ValueError(
                            f"its palette gives the index {code} another colour than an earlier mask's does. Save "
                            "all masks in RGB if the colours are the classes, or in grey if the indices are"
                        )
        for code, colour in palette.items():
            grey, tint = divmod(colour, 0x010101)
            if not tint and grey in without_palette and code not in without_palette:
                raise ValueError(
                    f"{table}, column {self.name!r}: some masks store the grey {grey} as it is, and others as their "
                    f"palette's index {code}. Save them all in one way."
                )
        counts: Counter[int] = Counter()
        for white in (None, *WHITES.values()):
            codes = self._at_depth_of(self.codes or counts, by_white[white], white)
            for code, count in zip(codes, by_white[white].values(), strict=True):
                counts[code] += count
        return counts, palette

    def _require_classes(self, table: Table, codes: tuple[int, ...], counts: Counter[int]) -> None:
        where = f"{table}, column {self.name!r}"
        names = listed(map(_name_of, codes))
        if len(codes) < 2:
            cure = "Leave out `ignore_index` if that value is a class" if len(counts) > 1 else "Check the files"
            raise ValueError(f"{where}: segmentation needs at least two classes, and the masks have {names}. {cure}.")
        is_black_and_white = 255 in codes and counts[0] + counts[255] > counts.total() / 2
        if len(codes) > (16 if is_black_and_white else MOST_CLASSES):
            raise ValueError(
                f"{where}: the masks have {len(codes):,} different values ({names}). {_BLURRED}. If the values are "
                "measurements, make the target a dense_regression."
            )


class _Contents(NamedTuple):
    """What one mask's file holds.

    Args:
        counts: The number of pixels with each code.
        palette: The colour of each code, if the file has a palette.
        is_rgb: Whether it has three channels.
        white: The value of white at its bit depth, if that is one of `WHITES`.
    """

    counts: dict[int, int]
    palette: dict[int, int]
    is_rgb: bool
    white: int | None


def _contents(path: Path) -> _Contents:
    status = path.stat()
    return _cached_contents(path.absolute(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=2**14)
def _cached_contents(path: Path, modified: int, size: int) -> _Contents:
    """Detecting, fitting and checking all need this. The time and the size keep a changed file from being a hit."""
    stored = read_map(path)
    colours = read_palette(path)
    codes, counts = np.unique(_codes_in(stored), return_counts=True)
    if len(codes) > MOST_CLASSES + 1:
        raise ValueError(f"it has {len(codes):,} different values. {_BLURRED}, or make the target a dense_regression")
    pixels = dict(zip(codes.tolist(), counts.tolist(), strict=True))
    palette = {code: colours[code] for code in pixels if code < len(colours)} if colours else {}
    return _Contents(pixels, palette, is_rgb=stored.ndim == 3, white=WHITES.get(stored.dtype.name))


def _at_other_depth(code: int, white: int, other_white: int) -> int:
    """The same grey on the scale of `other_white`. A code that has no exact counterpart there stays as it is."""
    scaled, remainder = divmod(code * other_white, white)
    return code if code > white or remainder else scaled


def _codes_in(stored: np.ndarray) -> np.ndarray:
    """(H, W) of int64, with a negative code where a pixel is NaN."""
    if stored.ndim == 3:
        if stored.shape[2] != 3 or stored.dtype != np.uint8:
            raise ValueError(f"it has {stored.shape[2]} channels of {stored.dtype}. Save each pixel's class number")
        red, green, blue = np.moveaxis(stored.astype(np.int64), 2, 0)
        return np.where((red == green) & (green == blue), red, COLOUR + (red << 16 | green << 8 | blue))
    if stored.dtype.kind == "f":
        stored = np.where(np.isfinite(stored), stored, MISSING)
        if (stored % 1).any():
            raise ValueError("it holds fractions. Save each pixel's class number, or make it a dense_regression")
    return stored.astype(np.int64)


def _void_white(counts: Counter[int]) -> int | None:
    """By convention white is unlabelled beside small class numbers. Beside 0 alone, or other greys, it is a class."""
    codes = sorted(code for code in counts if code >= 0)
    if len(codes) < 3 or codes[-1] not in (255, 65535):
        return None
    others = codes[:-1]
    are_small = others[-1] < min(2 * len(others) + 32, 240)
    return codes[-1] if are_small else None


def _name_of(code: int) -> str:
    return f"#{code - COLOUR:06x}" if code >= COLOUR else str(code)


def _codes_named(classes: list[str]) -> tuple[int, ...]:
    """Classes that are not named after stored values, as `road` is not, are numbered from 0."""
    if not all(re.fullmatch(r"[0-9]+|#[0-9a-f]{6}", name) for name in classes):
        return tuple(range(len(classes)))
    return tuple(COLOUR + int(name[1:], 16) if name[0] == "#" else int(name) for name in classes)
