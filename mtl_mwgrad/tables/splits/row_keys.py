"""Knowing a table's rows again by their values, wherever they stand and however the file is written."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtl_mwgrad.tables.columns.keys import combined

#: Copies are natural if a row has this many twins by chance alone, or if the table has very few different rows.
CHANCE_TWINS, FEWEST_DIFFERENT_ROWS = 0.1, 20
#: A column with more values than this may be one of ids, which must not meet a row's label in a copy.
MANY_VALUES = 100
#: Identical rows are no accident if there are so many times more of them than unrelated labels would make.
BEYOND_CHANCE = 5
#: Labels tell rows apart if two rows are less likely than this to have the same.
TELLING_LABELS = 0.01
#: The `repeats` of a table in which all identical rows are one.
ANY_NUMBER = 2**62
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
    # Where copies are natural: how many identical rows stand for one, and whether equal inputs stay together anyway.
    repeats: int = 1
    has_many_inputs: bool = False

    def rows(self, names: Names, repeats: int = 1) -> np.ndarray:
        """Of the inputs and the named labels, and numbered where those repeat, so that only `repeats` are equal."""
        keys = self._with_labels(names)
        return combined([keys, _occurrences(keys) // repeats], len(keys))

    def count_different(self, names: Names) -> int:
        return len(np.unique(self._with_labels(names)))

    def _label_keys(self) -> np.ndarray:
        """Of a sample of the rows."""
        step = len(self.inputs) // _SAMPLE + 1
        return combined([self.labels[name][::step] for name in self.targets], len(self.inputs[::step]))

    def _with_labels(self, names: Names) -> np.ndarray:
        return combined([self.inputs, *(self.labels[name] for name in sorted(set(names)))], len(self.inputs))

    @property
    def targets(self) -> Names:
        """Its `own` labels but for the time, since a row may have been logged twice."""
        return tuple(name for name in self.own if ("time", name) not in self.by) or self.own

    @property
    def twins(self) -> np.ndarray | None:
        """Equal for rows that are one row, repeated. None if the table has no such rows."""
        if self.copies_are_natural:
            return self.rows(self.targets, self.repeats) if self.repeats > 1 else None
        if _share_of_pairs(self._label_keys()) < TELLING_LABELS:
            return self._with_labels(self.targets)
        # The labels do not count here: to leave out only the rows whose classes agree would make the rest look hard.
        return None if _has_common_rows(self.inputs) else self.inputs

    @property
    def copies(self) -> np.ndarray:
        """Equal for rows that may be one row. A row's key does not depend on its labels, unless it is repeated."""
        if self.has_many_inputs or not self.copies_are_natural:
            return self.inputs
        keys, twins = self.rows(()), self.twins
        return keys if twins is None else keys[first_of_each(twins)]

    @property
    def units(self) -> np.ndarray:
        """Equal for rows that belong on the same side of a split."""
        return self.copies if self.groups is None else self.groups

    def with_repeats(self, columns: Sequence[np.ndarray]) -> "RowKeys":
        """Find the repeated rows among natural copies. `columns` has the keys of each input column in some rows."""
        if not self.copies_are_natural:
            return self
        identical = self._with_labels(self.targets)
        counts = np.unique(identical, return_counts=True)[1]
        labels = self._label_keys()
        is_beyond_chance = _share_of_pairs(identical) > BEYOND_CHANCE * _share_of_pairs(self.inputs) * _share_of_pairs(
            labels
        )
        repeats = 1
        if is_beyond_chance and not are_copies_natural(identical, [*columns, labels]):
            repeats = ANY_NUMBER
        elif len(counts) >= FEWEST_DIFFERENT_ROWS:
            repeats = int(np.gcd.reduce(counts))
        # Keeping equal inputs together must not keep all rows of an id together, which would make every id new.
        values = max(len(np.unique(column)) for column in columns)
        combinations = len(np.unique(combined(columns, len(columns[0]))))
        has_many_inputs = values > MANY_VALUES and combinations > 1.25 * values and not _are_lumped(self.inputs)
        return self._replace(repeats=repeats, has_many_inputs=has_many_inputs)


def first_of_each(keys: np.ndarray) -> np.ndarray:
    """For each key, the place of the first that equals it."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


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
    if _are_lumped(rows):
        return True
    twins = len(rows) - 1.0  # that a row would have if the columns were independent
    for column in columns:
        twins *= _share_of_pairs(column[:: len(column) // _SAMPLE + 1])
        if twins < CHANCE_TWINS:
            return False
    return True


def _share_of_pairs(keys: np.ndarray) -> float:
    """The chance that two of the `keys` are equal."""
    counts = np.unique(keys, return_counts=True)[1]
    return float((counts * (counts - 1)).sum() / max(len(keys) * (len(keys) - 1), 1))


def _has_common_rows(rows: np.ndarray) -> bool:
    """Whether many inputs are far commoner than the usual one, as a census has many children who look alike."""
    counts = np.unique(rows, return_counts=True)[1]
    return bool((counts > 10 * np.median(counts)).sum() >= FEWEST_DIFFERENT_ROWS)


def _are_lumped(rows: np.ndarray) -> bool:
    """One huge set of copies, such as the rows without any input, would unbalance whichever part it fell into."""
    counts = np.unique(rows, return_counts=True)[1]
    return bool(counts.max() > max(len(rows) / 20, 10) or (counts.max() > 1 and len(counts) < FEWEST_DIFFERENT_ROWS))
