"""The rows of a record of format 3 or 4, which hashed each row's inputs with its labels.

Nothing is added to such keys. When the model trains on their table again, a `Listing` takes their place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtl_mwgrad.tables.splits.row_keys import Names, RowKeys
from mtl_mwgrad.tables.splits.rules import TEST, TRAIN, UNKNOWN


class StoredKeys(NamedTuple):
    """
    Args:
        keys: For each part, the sorted keys of its rows, of their inputs and of their groups.
        known_by: Per table, the latest first, the sets of labels that its rows' keys were made of. The first set has
            them all, and the smaller ones serve a table that lacks some.
    """

    keys: tuple[np.ndarray, ...]
    known_by: tuple[tuple[Names, ...], ...]

    def __bool__(self) -> bool:
        return any(map(len, self.keys))

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """Where each row was, or else where its copies or its group were; `UNKNOWN` for a new one."""
        parts = np.full(len(rows.inputs), UNKNOWN, np.int8)
        if not self:
            return parts
        for names in dict.fromkeys([*(_most_telling(sets, rows) for sets in self.known_by), rows.own]):
            if names is not None:
                parts = np.where(parts == UNKNOWN, self._look_up(rows.rows(names)), parts)
        return np.where(parts == UNKNOWN, self._look_up(stored_units(rows)), parts)

    def has_trained_inputs(self, rows: RowKeys) -> np.ndarray:
        return np.isin(rows.inputs, self.keys[TRAIN])

    def lost_labels(self, rows: RowKeys) -> list[str]:
        """The labels that `rows` lack, and without which the model may take one of them for another."""
        lost: list[str] = []
        for sets in (sets for sets in self.known_by if not rows.labels.keys() >= set(sets[0])):
            names = _most_telling(sets, rows)
            if names is None or rows.count_different(names) < rows.count_different(names + rows.own):
                lost += (name for name in sets[0] if name not in {*rows.labels, *lost})
        return lost

    def without(self, rows: RowKeys) -> StoredKeys:
        """Without the keys of these rows. Where copies are natural, only a whole table can do without them."""
        at_hand = {names for sets in self.known_by for names in sets if rows.labels.keys() >= set(names)}
        of_rows = np.concatenate([rows.rows(names) for names in {*at_hand, rows.own}])
        keys = tuple(np.setdiff1d(own, of_rows) for own in self.keys)
        shared = rows.inputs if rows.groups is None else np.concatenate([rows.inputs, rows.groups])
        if np.isin(np.concatenate(keys), shared).all():
            return NO_KEYS
        return self if rows.copies_are_natural else StoredKeys(keys, self.known_by)

    def _look_up(self, keys: np.ndarray) -> np.ndarray:
        parts = np.full(len(keys), UNKNOWN, np.int8)
        for part in range(TEST, TRAIN - 1, -1):
            parts[np.isin(keys, self.keys[part])] = part
        return parts


NO_KEYS = StoredKeys((np.empty(0, np.uint64),) * UNKNOWN, ())


def stored_units(rows: RowKeys) -> np.ndarray:
    """What `RowKeys.units` was in those formats."""
    if rows.groups is not None:
        return rows.groups
    return rows.rows(rows.own) if rows.copies_are_natural else rows.inputs


def _most_telling(sets: tuple[Names, ...], rows: RowKeys) -> Names | None:
    """Of the `sets` of labels that the rows have, the first that tells most of them apart."""
    present = [names for names in sets if rows.labels.keys() >= set(names)]
    return sets[0] if sets[0] in present else max(present, key=rows.count_different, default=None)
