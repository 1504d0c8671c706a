"""A piece of a large table."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.unknown_cells import UnknownCells


class Tally(dict[str, UnknownCells]):
    """Per column, its unknown cells over all pieces."""

    def warn(self) -> None:
        for cells in self.values():
            cells.judge()


class Piece(Table):
    def __init__(self, *arguments: Any, tally: Tally, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.tally = tally

    def judge(self, cells: UnknownCells) -> None:
        self.tally[cells.name] = self.tally[cells.name] + cells if cells.name in self.tally else cells

    def numbers(self, name: str, unit: str = "", usual_mark: str | None = None, alone: bool = False) -> np.ndarray:
        """Arrow converts plain numbers fifty times as fast. A column with any other cell is read as usual."""
        mark = self.decimal or ("," if self.semicolons else usual_mark or ".")
        if self.column(name).dtype == TEXT and mark == "." and not self.missing_values:
            cells = pa.array(self.column(name))
            for spelled in (lambda: cells, lambda: self._without_missing(compute.utf8_trim_whitespace(cells))):
                with suppress(pa.ArrowInvalid):
                    if compute.all(compute.is_finite(values := spelled().cast(pa.float64()))).as_py():
                        return values.to_numpy(zero_copy_only=False)
        return super().numbers(name, unit, usual_mark, alone)

    def plain_times(self, name: str) -> np.ndarray | None:
        """Arrow reads ISO 8601 without a zone."""
        if self.column(name).dtype == TEXT and not self.missing_values:
            with suppress(pa.ArrowInvalid):
                times = pa.array(self.column(name)).cast(pa.timestamp("us")).cast(pa.int64())
                return times.to_numpy(zero_copy_only=False).astype(float)
        return None

    def _without_missing(self, cells: pa.Array) -> pa.Array:
        words = pa.array(list(self.missing_words), cells.type)
        return compute.if_else(compute.is_in(compute.utf8_lower(cells), words), None, cells)
