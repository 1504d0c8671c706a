"""One table in a model's record: each row's inputs, as a hash, and its part. It holds nothing of the labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from mtl_mwgrad.tables.columns.column import Array
from mtl_mwgrad.tables.columns.keys import combined
from mtl_mwgrad.tables.splits import alignment
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, UNKNOWN, SplitRule, looked_up


@dataclass(frozen=True)
class Listing:
    """A row is known by its inputs. Where copies are natural, its time, its group or its place tells it from the rest.

    Args:
        inputs, parts: Per row, in the table's order.
        timed: Per row, the key of its inputs and its time, where copies are natural.
        groups, group_parts: The sorted keys of the groups, and the part of each.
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
        """Of the rows in the mask `chosen`."""
        parts = parts[chosen].astype(np.int8)
        timed = groups = group_parts = None
        if rows.copies_are_natural and (keys := _timed(rule, rows)) is not None:
            timed = Array(keys[chosen])
        if rows.groups is not None and chosen.all():  # a large table's ruling places its groups
            of_rows = rows.groups.view(np.int64)
            groups = Array(np.unique(of_rows))
            group_parts = Array(looked_up(groups.values, of_rows, parts))
        inputs = Array(rows.inputs[chosen].view(np.int64))
        return cls(rule, rows.copies_are_natural, inputs, Array(parts), timed, groups, group_parts)

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """Where each row was, or else where its copies or its group were; `UNKNOWN` for a new one."""
        old = self.inputs.values
        new = rows.inputs.view(np.int64)
        by_group = np.full(len(new), UNKNOWN, np.int8)
        if self.groups and self.group_parts and rows.groups is not None:
            by_group = looked_up(rows.groups.view(np.int64), self.groups.values, self.group_parts.values)
        if not self.copies_are_natural:
            parts = looked_up(new, old, self.parts.values)
            if (start := alignment.start_of(old, new)) is not None:  # copies need not have shared a part
                parts[start : start + len(old)] = self.parts.values
            return np.where(parts == UNKNOWN, by_group, parts)
        if self.timed and (timed := _timed(self.rule, rows)) is not None:
            return looked_up(timed, self.timed.values, self.parts.values)
        if ("group", self.rule.group_column) in rows.by and (by_group < UNKNOWN).any():
            return by_group
        parts, is_placed = alignment.aligned_parts(old, self.parts.values, new)
        return np.where(is_placed, parts, UNKNOWN).astype(np.int8) if self._states_the_same(rows) else parts

    def has_trained_inputs(self, rows: RowKeys) -> np.ndarray:
        """Which rows are copies of a training row."""
        if self.copies_are_natural:
            return np.zeros(len(rows.inputs), bool)
        return np.isin(rows.inputs.view(np.int64), self.inputs.values[self.parts.values == TRAIN])

    def replaces(self, earlier: Listing) -> bool:
        """Whether it has all the rows of an `earlier` one, and knows them by the same columns."""
        if (self.rule.columns, self.copies_are_natural) != (earlier.rule.columns, earlier.copies_are_natural):
            return False
        for own, old in ((self.timed, earlier.timed), (self.groups, earlier.groups)):
            if old and not (own and np.isin(old.values, own.values).all()):
                return False
        if self.copies_are_natural and not self.timed:
            return alignment.start_of(earlier.inputs.values, self.inputs.values) is not None
        return bool(np.isin(earlier.inputs.values, self.inputs.values).all())

    def to_plain(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value.tensor for name, value in values.items() if isinstance(value, Array)}
        return {"rule": asdict(self.rule), "copies_are_natural": self.copies_are_natural, "arrays": arrays}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Listing:
        arrays = {name: Array(tensor) for name, tensor in plain["arrays"].items()}
        return cls(SplitRule(**plain["rule"]), plain["copies_are_natural"], **arrays)

    def _states_the_same(self, rows: RowKeys) -> bool:
        """Whether the same `split_column` still calls as many rows of each kind training rows."""
        stated = rows.by.get(("part", str(self.rule.split_column)))
        if stated is None:
            return False
        trained = self.inputs.values[self.parts.values == TRAIN]
        then, now = alignment.counts(trained, rows.inputs[stated == TRAIN].view(np.int64))
        return bool(then.any() and (then <= now).all())


def _timed(rule: SplitRule, rows: RowKeys) -> np.ndarray | None:
    times = rows.labels.get(str(rule.time_column)) if ("time", rule.time_column) in rows.by else None
    return None if times is None else combined([rows.inputs, times], len(times)).view(np.int64)
