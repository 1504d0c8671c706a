"""Knowing a table's rows again by their values, wherever they stand and however the file is written.

A key is a 64-bit hash of some of a row's cells. Rows with the same inputs are called copies. Copies are called natural
in a table of few categories, where different rows have the same inputs by chance.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtl_mwgrad.tables.columns.keys import combined

#: Copies are natural if a row has this many of them by chance alone.
CHANCE_COPIES = 0.1
#: They are also natural if the table has fewer different rows than this.
FEWEST_DIFFERENT_ROWS = 20
#: A column with more values than this may be one of ids, which must not meet a row's label in a copy.
MANY_VALUES = 100
#: Identical rows are no accident if there are so many times more of them than unrelated labels would make.
BEYOND_CHANCE = 5
#: Labels tell rows apart if two rows are less likely than this to have the same.
TELLING_LABELS = 0.01
#: The `repeats` of a table in which all identical rows are one.
ANY_NUMBER = 2**62
#: How often a column's values repeat is measured on about so many rows.
_SAMPLED_ROWS = 5000

Names = tuple[str, ...]


class RowKeys(NamedTuple):
    """The keys of a table's rows. Each array has a value per row.

    Args:
        inputs: Equal for rows that the model cannot tell apart.
        labels: Per target and time column, including the model's earlier targets that the table still has.
        own: The names of those `labels` that this table uses.
        groups: Of the `group_column`, if there is one.
        by: Per role (time, part or group) and name, the values of each column that splits this or an earlier table.
        is_listed: Whether the rows are few enough to be recorded one by one.
        copies_are_natural: Whether equal inputs are no sign of a repeated row.
        repeats: Where copies are natural, how many identical rows stand for one.
        has_many_inputs: Where copies are natural, whether rows with equal inputs stay together all the same.
    """

    inputs: np.ndarray
    labels: Mapping[str, np.ndarray]
    own: Names
    groups: np.ndarray | None
    by: Mapping[tuple[str, str], np.ndarray]
    is_listed: bool
    copies_are_natural: bool
    repeats: int = 1
    has_many_inputs: bool = False

    def with_labels(self, names: Names) -> np.ndarray:
        """A key per row, of its inputs and the named labels."""
        return combined([self.inputs, *(self.labels[name] for name in sorted(set(names)))], len(self.inputs))

    def rows(self, names: Names, repeats: int = 1) -> np.ndarray:
        """As `with_labels`, but equal rows are also counted, so that only `repeats` of them share a key."""
        keys = self.with_labels(names)
        return combined([keys, _occurrences(keys) // repeats], len(keys))

    @property
    def targets(self) -> Names:
        """The table's `own` labels without the time, since a row may have been logged twice."""
        return tuple(name for name in self.own if ("time", name) not in self.by) or self.own

    @property
    def twins(self) -> np.ndarray | None:
        """Keys that are equal for rows that are one row, repeated. None if the table has no such rows."""
        if self.copies_are_natural:
            return self.rows(self.targets, self.repeats) if self.repeats > 1 else None
        if _share_of_pairs(self._sampled_labels()) < TELLING_LABELS:
            return self.with_labels(self.targets)
        # The labels do not count here: to leave out only the rows whose classes agree would make the rest look hard.
        return None if _has_common_rows(self.inputs) else self.inputs

    @property
    def copies(self) -> np.ndarray:
        """Keys that are equal for rows that may be one row. They depend on the labels only where a row is repeated."""
        if self.has_many_inputs or not self.copies_are_natural:
            return self.inputs
        keys = self.rows(())
        twins = self.twins
        return keys if twins is None else keys[first_of_each(twins)]

    @property
    def units(self) -> np.ndarray:
        """Keys that are equal for rows that belong on the same side of a split."""
        return self.copies if self.groups is None else self.groups

    def with_repeats(self, columns: Sequence[np.ndarray]) -> "RowKeys":
        """Find the repeated rows among natural copies. `columns` has the keys of each input column in some rows."""
        identical = self.with_labels(self.targets)
        counts = np.unique(identical, return_counts=True)[1]
        labels = self._sampled_labels()
        by_chance = BEYOND_CHANCE * _share_of_pairs(self.inputs) * _share_of_pairs(labels)
        repeats = 1
        if _share_of_pairs(identical) > by_chance and not are_copies_natural(identical, [*columns, labels]):
            repeats = ANY_NUMBER
        elif len(counts) >= FEWEST_DIFFERENT_ROWS:
            repeats = int(np.gcd.reduce(counts))
        # Keeping equal inputs together must not keep all rows of an id together, which would make every id new.
        values = max(len(np.unique(column)) for column in columns)
        combinations = len(np.unique(combined(columns, len(columns[0]))))
        has_many_inputs = values > MANY_VALUES and combinations > 1.25 * values and not _are_lumped(self.inputs)
        return self._replace(repeats=repeats, has_many_inputs=has_many_inputs)

    def _sampled_labels(self) -> np.ndarray:
        """A key of the targets' labels, for some of the rows."""
        return combined([_sampled(self.labels[name]) for name in self.targets], len(_sampled(self.inputs)))


def first_of_each(keys: np.ndarray) -> np.ndarray:
    """For each key, the place of the first that equals it."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def numbered(keys: np.ndarray) -> np.ndarray | None:
    """A number from 0 for each different key, in the order of first appearance. None if no key repeats."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return None if len(first) == len(keys) else first.argsort().argsort()[inverse]


def are_copies_natural(rows: np.ndarray, columns: Iterable[np.ndarray]) -> bool:
    """`rows` has the key of every row, and `columns` the keys of each of their columns in some of the rows."""
    if _are_lumped(rows):
        return True
    copies = len(rows) - 1.0  # that a row would have if the columns were independent
    for column in columns:
        copies *= _share_of_pairs(_sampled(column))
        if copies < CHANCE_COPIES:
            return False
    return True


def _sampled(keys: np.ndarray) -> np.ndarray:
    return keys[:: len(keys) // _SAMPLED_ROWS + 1]


def _occurrences(keys: np.ndarray) -> np.ndarray:
    """How many equal keys stand before each."""
    order = keys.argsort(kind="stable")
    counts = np.empty(len(keys), np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def _share_of_pairs(keys: np.ndarray) -> float:
    """The chance that two of the `keys` are equal."""
    counts = np.unique(keys, return_counts=True)[1]
    return float((counts * (counts - 1)).sum() / max(len(keys) * (len(keys) - 1), 1))


def _has_common_rows(rows: np.ndarray) -> bool:
    """Whether many inputs are far commoner than the usual one, as a census has many children who look alike."""
    counts = np.unique(rows, return_counts=True)[1]
    return bool((counts > 10 * np.median(counts)).sum() >= FEWEST_DIFFERENT_ROWS)


def _are_lumped(rows: np.ndarray) -> bool:
    """Whether keeping copies together would unbalance the parts, as one huge set of rows without any input would."""
    counts = np.unique(rows, return_counts=True)[1]
    has_huge_set = counts.max() > max(len(rows) / 20, 10)
    has_few_sets = counts.max() > 1 and len(counts) < FEWEST_DIFFERENT_ROWS
    return bool(has_huge_set or has_few_sets)
