"""One table in a model's record: each row's inputs, as a hash, and its part. It holds nothing of the labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mtl_mwgrad.tables.columns.column import Array
from mtl_mwgrad.tables.splits import alignment
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, UNKNOWN, SplitRule, looked_up


@dataclass(frozen=True)
class Listing:
    """A row is known by its inputs. Where copies are natural, its time, its group or its place tells it from the rest.

    Args:
        rule: How the table was split.
        copies_are_natural: Whether different rows had the same inputs by chance.
        inputs: The key of each row's inputs, in the table's order.
        parts: Each row's part.
        timed: The key of each row's inputs and time, if copies are natural and the table was split by time.
        groups: The sorted keys of the groups, if it had a `group_column`.
        group_parts: The part of each of those.
    """

    rule: SplitRule
    copies_are_natural: bool
    inputs: Array
    parts: Array
    timed: Array | None = None
    groups: Array | None = None
    group_parts: Array | None = None

    @classmethod
    def of(cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray, chosen: np.ndarray) -> Listing:
        """The listing of the rows in the mask `chosen`."""
        parts = parts[chosen].astype(np.int8)
        listing = cls(rule, rows.copies_are_natural, Array(rows.inputs[chosen].view(np.int64)), Array(parts))
        timed = _timed(rule, rows) if rows.copies_are_natural else None
        if timed is not None:
            listing = replace(listing, timed=Array(timed[chosen]))
        if rows.groups is not None and chosen.all():  # otherwise the table is large, and its ruling places its groups
            of_rows = rows.groups.view(np.int64)
            groups = np.unique(of_rows)
            listing = replace(listing, groups=Array(groups), group_parts=Array(looked_up(groups, of_rows, parts)))
        return listing

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """The part that each row was in, or else that of its copies or its group. A new row is `UNKNOWN`."""
        old = self.inputs.values
        new = rows.inputs.view(np.int64)
        by_group = np.full(len(new), UNKNOWN, np.int8)
        if self.groups is not None and self.group_parts is not None and rows.groups is not None:
            by_group = looked_up(rows.groups.view(np.int64), self.groups.values, self.group_parts.values)

        if not self.copies_are_natural:
            parts = looked_up(new, old, self.parts.values)
            start = alignment.start_of(old, new)
            if start is not None:  # copies need not have shared a part, and here their places tell them apart
                parts[start : start + len(old)] = self.parts.values
            return np.where(parts == UNKNOWN, by_group, parts)

        if self.timed is not None:
            timed = _timed(self.rule, rows)
            if timed is not None:
                return looked_up(timed, self.timed.values, self.parts.values)
        if ("group", self.rule.group_column) in rows.by and (by_group < UNKNOWN).any():
            return by_group
        parts, is_placed = alignment.aligned_parts(old, self.parts.values, new)
        if self._states_the_same(rows):  # the column is believed wherever the order does not tell
            parts[~is_placed] = UNKNOWN
        return parts

    def has_trained_inputs(self, rows: RowKeys) -> np.ndarray:
        """Which rows are copies of a training row."""
        if self.copies_are_natural:
            return np.zeros(len(rows.inputs), bool)
        return np.isin(rows.inputs.view(np.int64), self.inputs.values[self.parts.values == TRAIN])

    def replaces(self, earlier: Listing) -> bool:
        """Whether this has all the rows of an `earlier` listing, and knows them by the same columns."""
        if self.rule.columns != earlier.rule.columns or self.copies_are_natural != earlier.copies_are_natural:
            return False
        if not (_includes(self.timed, earlier.timed) and _includes(self.groups, earlier.groups)):
            return False
        if self.copies_are_natural and self.timed is None:
            return alignment.start_of(earlier.inputs.values, self.inputs.values) is not None
        return _includes(self.inputs, earlier.inputs)

    def to_plain(self) -> dict[str, Any]:
        arrays = {
            "inputs": self.inputs,
            "parts": self.parts,
            "timed": self.timed,
            "groups": self.groups,
            "group_parts": self.group_parts,
        }
        tensors = {name: array.tensor for name, array in arrays.items() if array is not None}
        return {"rule": asdict(self.rule), "copies_are_natural": self.copies_are_natural, "arrays": tensors}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Listing:
        arrays = {name: Array(tensor) for name, tensor in plain["arrays"].items()}
        return cls(SplitRule(**plain["rule"]), plain["copies_are_natural"], **arrays)

    def _states_the_same(self, rows: RowKeys) -> bool:
        """Whether the same `split_column` still calls at least as many rows with each inputs training rows."""
        stated = rows.by.get(("part", str(self.rule.split_column)))
        if stated is None:
            return False
        trained = self.inputs.values[self.parts.values == TRAIN]
        then, now = alignment.counts(trained, rows.inputs[stated == TRAIN].view(np.int64))
        return bool(then.any() and (then <= now).all())


def _timed(rule: SplitRule, rows: RowKeys) -> np.ndarray | None:
    """The key of each row's inputs and time, if the table has the rule's `time_column`."""
    if rule.time_column is None or ("time", rule.time_column) not in rows.by:
        return None
    return rows.with_labels((rule.time_column,)).view(np.int64)


def _includes(keys: Array | None, earlier: Array | None) -> bool:
    if earlier is None:
        return True
    return keys is not None and bool(np.isin(earlier.values, keys.values).all())
