"""Knowing a table's rows again by their values, wherever they stand and however the file is written."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mtl_mwgrad.tables.columns.keys import combined

#: Copies are natural if a row has this many twins by chance alone, or if the table has very few different rows.
CHANCE_TWINS, FEWEST_DIFFERENT_ROWS = 0.1, 20
_SAMPLE = 5000

Names = tuple[str, ...]


class RowKeys(NamedTuple):
    """Each array has a value per row."""

    inputs: np.ndarray  # equal for rows that the model cannot tell apart: copies
    labels: Mapping[str, np.ndarray]  # per target and time column, including earlier targets that the table still has
    own: Names  # those of the `labels` that this table uses
    groups: np.ndarray | None  # of the `group_column`
    copies_are_natural: bool  # as in a table of few categories, where equal inputs are no sign of a repeated row
    by: Mapping[tuple[str, str], np.ndarray] = {}  # per role (time, part or group) and column that may split the table

    def rows(self, names: Names) -> np.ndarray:
        """Of the inputs and the named labels, and numbered where those repeat, so that no two are equal."""
        keys = self._with_labels(names)
        return combined([keys, _occurrences(keys)], len(keys))

    def count_different(self, names: Names) -> int:
        return len(np.unique(self._with_labels(names)))

    def _with_labels(self, names: Names) -> np.ndarray:
        return combined([self.inputs, *(self.labels[name] for name in sorted(set(names)))], len(self.inputs))

    @property
    def units(self) -> np.ndarray:
        """Equal for rows that belong on the same side of a split."""
        if self.groups is not None:
            return self.groups
        return self.rows(self.own) if self.copies_are_natural else self.inputs


def numbered(keys: np.ndarray) -> np.ndarray | None:
    """A number from 0 for each different key, in the order of first appearance; None if no key repeats."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return None if len(first) == len(keys) else first.argsort().argsort()[inverse]


def _occurrences(keys: np.ndarray) -> np.ndarray:
    """How many equal keys stand before each."""
    order = keys.argsort(kind="stable")
    counts = np.empty(len(keys), np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def are_copies_natural(rows: np.ndarray, columns: Iterable[np.ndarray]) -> bool:
    """From the keys of all `rows`, and of each of their `columns` in some of them."""
    counts = np.unique(rows, return_counts=True)[1]
    # One huge set of copies, such as the rows without any input, would unbalance whichever part it fell into.
    if counts.max() > max(len(rows) / 20, 10) or (counts.max() > 1 and len(counts) < FEWEST_DIFFERENT_ROWS):
        return True
    twins = len(rows) - 1.0  # that a row would have if the columns were independent
    for column in columns:
        sample = column[:: len(column) // _SAMPLE + 1]
        counts = np.unique(sample, return_counts=True)[1]
        twins *= (counts * (counts - 1)).sum() / max(len(sample) * (len(sample) - 1), 1)
        if twins < CHANCE_TWINS:
            return False
    return True
