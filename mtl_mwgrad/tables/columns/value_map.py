"""A target column of maps with numbers at each pixel, such as depths or surface normals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import TargetColumn, evenly_spaced
from mtl_mwgrad.tables.columns.map import MapTarget, ignored_value
from mtl_mwgrad.tables.maps.files import read_map
from mtl_mwgrad.tasks.dense import DenseRegression
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: The mean and the deviation are measured on so many maps, and on so many pixels of each.
_FILES_FOR_SCALE = 256
_PIXELS_FOR_SCALE = 4096
#: With more than this share of zeros, they may well mark the pixels that a sensor did not measure.
MANY_ZEROS = 0.01


@dataclass(frozen=True)
class ValueMapTarget(MapTarget):
    """Values keep the units that they are stored in. `mean` and `std` are per channel, from the training rows."""

    kind = "dense_regression"
    channels: int = 1
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> ValueMapTarget:
        column = cls.blank(table, name, choices)
        if isinstance(task, DenseRegression):
            return replace(column, channels=task.channels)
        files = column.files(table)
        if not files:
            return column
        row, path = files[0]
        with column.naming_the_cell(table, row):
            return replace(column, channels=np.atleast_3d(read_map(path)).shape[2])

    def describe(self) -> str:
        channels = f"{self.channels} channels; " if self.channels > 1 else ""
        unlabelled = "" if self.ignore_index is None else f"{self.ignore_index} is unlabelled; "
        return f"{self.name} ({channels}{unlabelled}at {self.size[1]} × {self.size[0]} pixels)"

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> ValueMapTarget:
        samples = []
        labelled = 0
        zeros = 0
        for row, path in evenly_spaced(self.files(table, train), _FILES_FOR_SCALE):
            with self.naming_the_cell(table, row):
                pixels = self.labels(read_map(path)).reshape(self.channels, -1).numpy()
            pixels = pixels[:, ~np.isnan(pixels).all(0)]
            labelled += pixels.shape[1]
            zeros += int((pixels == 0).all(0).sum())
            samples.append(evenly_spaced(pixels.T, _PIXELS_FOR_SCALE).T.astype(np.float64))
        values = np.concatenate(samples, 1)
        if np.isnan(values).all(1).any():
            raise ValueError(f"{table}, column {self.name!r}: no training pixel has a label. Check `ignore_index`.")
        if self.ignore_index is None and zeros > MANY_ZEROS * labelled:
            unused = math.floor(2 * min(np.nanmin(values), 0)) - 1
            raise ValueError(
                f"{table}, column {self.name!r}: {zeros / labelled:.0%} of the pixels are 0, which may mean that they "
                f"were not measured. If so, give `ignore_index` the entry {{{self.name}: 0}}. If 0 is a real value, "
                f"give it one that no pixel has, as in {{{self.name}: {unused}}}."
            )
        std = tuple(deviation or 1.0 for deviation in np.nanstd(values, 1).tolist())
        return replace(self, mean=tuple(np.nanmean(values, 1).tolist()), std=std)

    def answered(self, choices: Choices) -> ValueMapTarget:
        ignore_index = ignored_value(self.name, choices)
        return self if ignore_index is None else replace(self, ignore_index=ignore_index)

    def suits(self, refitted: TargetColumn) -> bool:
        if not isinstance(refitted, ValueMapTarget) or len(refitted.mean or ()) != len(self.mean or ()):
            return False
        return replace(refitted, mean=self.mean, std=self.std, ignore_index=self.ignore_index) == self

    def task(self) -> Task:
        mean = list(self.mean) if self.mean else None
        std = list(self.std) if self.std else None
        return DenseRegression(self.channels, mean, std)

    def labels(self, stored: np.ndarray) -> Tensor:
        stored = np.atleast_3d(stored)
        if stored.shape[2] != self.channels:
            raise ValueError(f"it has {stored.shape[2]} channels, and the target {self.channels}. Save all maps alike")
        values = torch.from_numpy(np.moveaxis(stored, 2, 0).astype(np.float32))
        missing = ~values.isfinite()
        if self.ignore_index is not None:
            missing |= (values == self.ignore_index).all(0)
        return values.masked_fill(missing, torch.nan).squeeze(0)

    def unlabelled(self, size: tuple[int, ...]) -> Tensor:
        return torch.full((self.channels, *size), torch.nan).squeeze(0)

    def check(self, path: Path) -> None:
        self.labels(read_map(path))
