"""A random choice of so many rows from a table that passes by in pieces."""

from typing import Generic, TypeVar

import numpy as np
import pandas as pd

#: Rows, or one column's cells.
Rows = TypeVar("Rows", pd.DataFrame, pd.Series, pd.api.extensions.ExtensionArray)
#: The draw of a row that is kept in any case.
ALWAYS = -1.0
#: The draw of a row that is not wanted.
NEVER = 1.0
# Under a seed that people use, the draws would be the very numbers that made a synthetic table's first column.
_SEED = 0x9C41D3A75E0B62F8C7193A5D48E6F02B


def row_draws() -> np.random.Generator:
    """A generator whose `random` gives each row the same draw in every pass, however the table is cut."""
    return np.random.default_rng(_SEED)


class Reservoir(Generic[Rows]):
    """Keeps the rows with the `size` lowest draws."""

    def __init__(self, size: int) -> None:
        self.size = size
        #: About this share of the rows that were offered is kept.
        self.share = 1.0
        #: Of each piece, the rows that are kept, their draws, and their places in the table.
        self._parts: list[tuple[Rows, np.ndarray, np.ndarray]] = []
        self._count = 0

    def add(self, rows: Rows, draws: np.ndarray, start: int) -> None:
        """The first of the `rows` is at the place `start` of the table."""
        is_taken = draws < self.share
        if is_taken.any():
            self._parts.append((rows[is_taken], draws[is_taken], start + np.flatnonzero(is_taken)))
            self._count += int(is_taken.sum())
        if self._count > 1.25 * self.size:
            self._thin()

    def kept(self) -> tuple[list[Rows], np.ndarray]:
        """The rows in their order, and their places."""
        self._thin()
        places = np.concatenate([np.empty(0, np.int64), *(places for _, _, places in self._parts)])
        return [rows for rows, _, _ in self._parts], places

    def _thin(self) -> None:
        """Drop the rows beyond the `size` lowest draws. Those that are kept in any case do not count."""
        if self._count <= self.size:
            return
        drawn = np.concatenate([draws[draws != ALWAYS] for _, draws, _ in self._parts])
        self._count = min(len(drawn), self.size)
        if len(drawn) > self.size:
            self.share = float(np.partition(drawn, self.size)[self.size])
            parts = self._parts
            self._parts = []
            for rows, draws, places in parts:
                is_taken = draws < self.share
                if is_taken.any():
                    self._parts.append((rows[is_taken], draws[is_taken], places[is_taken]))
