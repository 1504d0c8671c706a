"""Cells that a model has not learnt. A few are to be expected; a column full of them is spelled in another way."""

import logging
from dataclasses import dataclass, replace

import numpy as np

log = logging.getLogger(__name__)

#: Fewer rows with unknown cells than this are always answered, since they may all be about one new thing.
FEWEST_ROWS = 10
#: A later table may have this many times the share of unknown cells that training pointed to.
LEEWAY = 3


@dataclass(frozen=True)
class UnknownCells:
    """The unknown cells of one column, in a table or in some of its pieces. The items of lists count as cells.

    Args:
        expected: The share of unknown cells that training pointed to.
        are_missing: Whether they count as missing. Otherwise the model has learnt what a new value means.
        count: How many cells are unknown.
        filled: How many cells are not missing.
        rows: How many rows have an unknown cell.
        example: The first unknown cell, and its row.
    """

    name: str
    expected: float
    are_missing: bool
    count: int
    filled: int
    rows: int
    example: str

    def __add__(self, later: "UnknownCells") -> "UnknownCells":
        return replace(
            self,
            count=self.count + later.count,
            filled=self.filled + later.filled,
            rows=self.rows + later.rows,
            example=self.example or later.example,
        )

    def judge(self) -> None:
        """Refuse the column, warn of it or let it pass. Call this once the whole table is counted."""
        if self.rows >= FEWEST_ROWS and self.count > max(0.5, LEEWAY * self.expected) * self.filled:
            raise ValueError(
                f"Most of the column {self.name!r} is unknown to the model: {self.count:,} of {self.filled:,} values, "
                f"such as {self.example}. Spell them as the training table did. If they really are new, train a new "
                "model, or empty those cells to have answers without them."
            )
        if self.count and self.are_missing:
            message = "Cells of unseen categories count as missing: %s in %s (such as %s)."
            log.warning(message, f"{self.count:,}", self.name, self.example)


class Tally:
    """Each column's unknown cells, summed over the pieces of a table."""

    def __init__(self) -> None:
        self._columns: dict[str, UnknownCells] = {}

    def add(self, cells: UnknownCells) -> None:
        earlier = self._columns.get(cells.name)
        self._columns[cells.name] = cells if earlier is None else earlier + cells

    def judge(self) -> None:
        """Judge each column. Call this once the last piece is counted."""
        for cells in self._columns.values():
            cells.judge()


def expected_share(is_rare: np.ndarray, is_unknown: np.ndarray, is_filled: np.ndarray, train: np.ndarray) -> float:
    """The share of a later table's values that will be unknown, from masks over the training table's.

    A training value `is_rare` if it would be unknown had its row been held out. The rows that were held out can show
    more, where values change with time or between groups.
    """
    of_training = is_rare[is_filled & train]
    of_others = is_unknown[is_filled & ~train]
    if not len(of_training):
        return 1.0
    held_out_share = of_others.mean() if len(of_others) else 0
    return round(float(max(of_training.mean(), held_out_share)), 4)
