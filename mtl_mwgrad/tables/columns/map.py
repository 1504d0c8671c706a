"""What masks and maps of values have in common: a target column whose cells are paths, read one file at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import TargetColumn, evenly_spaced
from mtl_mwgrad.tables.columns.keys import bytes_key
from mtl_mwgrad.tables.maps.files import read_map, require_one_page, resized_by_picking, upright_size

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

MAP_KINDS = ("segmentation", "dense_regression")
#: Without a `map_size`, larger maps are shrunk to this longer side.
LARGEST_SIDE = 384
#: A backbone shrinks a photo 16-fold, and BatchNorm needs more than one pixel of what is left.
SMALLEST_SIDE = 32
_FILES_FOR_SIZE = 32

Kind = TypeVar("Kind", bound="MapTarget")


@dataclass(frozen=True)
class MapTarget(TargetColumn):
    """A target with a label for each pixel of the row's photo.

    Args:
        size: The height and width at which the model sees photos and maps.
        ignore_index: The stored value that marks a pixel as unlabelled.
        refuses_pages: Whether a TIFF of several pages is refused. Otherwise its first page is read.
    """

    size: tuple[int, ...] = ()
    ignore_index: int | None = None
    refuses_pages: bool = field(default=True, compare=False, kw_only=True)

    @classmethod
    def blank(cls: type[Kind], table: Table, name: str, choices: Choices) -> Kind:
        """A new column, before its files are surveyed."""
        return cls(name, working_size(table, choices), ignored_value(name, choices))

    def paths(self, table: Table) -> list[Path | None]:
        """Each row's file, or None if it has no map."""
        return table.paths(self.name, may_be_missing=True)

    def read(self, path: Path | None, size: Sequence[int] | None = None) -> Tensor:
        """One row's labels (..., H, W), as the task takes them. Without a path, all are missing."""
        size = tuple(size or self.size)
        if path is None:
            return self.unlabelled(size)
        try:
            return resized_by_picking(self.labels(read_map(path)), size)
        except ValueError as error:
            raise ValueError(f"{path} does not fit the target {self.name!r}: {str(error).rstrip('.')}.") from None

    def encode(self, table: Table) -> Tensor:
        """(rows,): 0 where a row has a map, and NaN where not. It checks every file; `read` gives the labels."""
        for row, path in self.files(table):
            with self.naming_the_cell(table, row):
                self.check(path)
        return torch.zeros(len(table)).masked_fill(torch.tensor(table.missing(self.name)), torch.nan)

    def row_keys(self, table: Table) -> np.ndarray:
        return np.array([bytes_key(path.read_bytes()) if path else 0 for path in self.paths(table)], np.uint64)

    def require_aligned(self, table: Table, photos: Sequence[Path | None]) -> None:
        """A map may be finer or coarser than its photo, but must have its proportions."""
        for row, path in self.files(table):
            photo = photos[row]
            if photo is None:
                continue
            with self.naming_the_cell(table, row):
                if self.refuses_pages:
                    require_one_page(path, "it")
                    require_one_page(photo, "its photo")
                height, width = upright_size(path)
                photo_height, photo_width = upright_size(photo)
                tolerance = 0.02 * width / photo_width + 1 / photo_width  # That is 2% and one pixel.
                if abs(height / photo_height - width / photo_width) > tolerance:
                    raise ValueError(
                        f"it is {width} × {height} pixels, and its photo {photo_width} × {photo_height} once "
                        "upright. Crop or turn them alike"
                    )

    def labels(self, stored: np.ndarray) -> Tensor:
        """From what `read_map` gives to the task's labels, at the same size."""
        raise NotImplementedError

    def unlabelled(self, size: tuple[int, ...]) -> Tensor:
        """The labels of a row that has no map."""
        raise NotImplementedError

    def check(self, path: Path) -> None:
        """Raise a ValueError if `read` would."""
        raise NotImplementedError

    def files(self, table: Table, rows: np.ndarray | None = None) -> list[tuple[int, Path]]:
        """The position and the path of each row that has a map. `rows` is a mask over the rows."""
        return [(row, path) for row, path in enumerate(self.paths(table)) if path and (rows is None or rows[row])]

    @contextmanager
    def naming_the_cell(self, table: Table, row: int) -> Iterator[None]:
        """Add the row and the column to the message of a ValueError."""
        try:
            yield
        except ValueError as error:
            problem = f"cannot be used as a target: {str(error).rstrip('.')}."
            table.refuse(self.name, np.arange(len(table)) == row, problem)


def working_size(table: Table, choices: Choices) -> tuple[int, ...]:
    """The typical height and width of the table's first column of maps, scaled to `map_size`."""
    require_count(SMALLEST_SIDE, map_size=choices.map_size)
    columns = [MapTarget(name) for name, kind in choices.targets.items() if kind in MAP_KINDS]
    column = next((column for column in columns if not table.missing(column.name).all()), columns[0])
    sizes = []
    for row, path in evenly_spaced(column.files(table), _FILES_FOR_SIZE):
        with column.naming_the_cell(table, row):
            sizes.append(read_map(path).shape[:2])
    if not sizes:
        raise ValueError(f"{table}, column {column.name!r}: no row has a map. Add the paths of some.")
    typical: np.ndarray = np.median(np.array(sizes), 0)
    scale = (choices.map_size or min(typical.max(), LARGEST_SIDE)) / typical.max()
    return tuple(max(round(side * scale), SMALLEST_SIDE) for side in typical.tolist())


def ignored_value(name: str, choices: Choices) -> int | None:
    """A single `ignore_index` is for the masks. It is for maps of values only in a table without masks."""
    if isinstance(choices.ignore_index, Mapping):
        for key in choices.ignore_index:
            if choices.targets.get(key) not in MAP_KINDS:
                raise ValueError(f"`ignore_index` names {key!r}, which is no target of masks or maps. Leave it out.")
        return choices.ignore_index.get(name)
    applies = choices.targets[name] == "segmentation" or "segmentation" not in choices.targets.values()
    return choices.ignore_index if applies else None
