"""What stands in a record for a table that has too many rows to list: the rule that put each row into its part."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtl_mwgrad.tables.columns.keys import combined
from mtl_mwgrad.tables.splits.row_keys import Names, RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, VAL, SplitRule


@dataclass(frozen=True)
class Ruling:
    """Each row has a position: its time, its stated part, or a hash of its group or its cells.

    Args:
        labels: Those that the hash takes in, where copies are natural.
        cutoffs: The last position of a training row, and of a training or validation row.
        checksum: Of the rows and their stated parts, since another file may state another part for the same row.
    """

    rule: SplitRule
    labels: Names | None
    cutoffs: tuple[float, ...] = ()
    checksum: int = 0

    @classmethod
    def of(cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray) -> Ruling:
        positions = own_positions(rule, rows)
        cutoffs = (float(positions[parts <= part].max(initial=np.finfo(float).min)) for part in (TRAIN, VAL))
        return cls(rule, _labels(rows), tuple(cutoffs), _checksum(rule, rows))

    def parts(self, rows: RowKeys) -> np.ndarray | None:
        """Where each row was, if it was in the table at all. None if that cannot be told."""
        positions = _positions(self.rule, rows, self.labels)
        if positions is None or _checksum(self.rule, rows) != self.checksum:
            return None
        return (positions > self.cutoffs[0]).astype(np.int8) + (positions > self.cutoffs[1])


def own_positions(rule: SplitRule, rows: RowKeys) -> np.ndarray:
    """Under the rule that these very rows are split by."""
    positions = _positions(rule, rows, _labels(rows))
    assert positions is not None
    return positions


def _labels(rows: RowKeys) -> Names | None:
    return rows.own if rows.copies_are_natural else None


def _positions(rule: SplitRule, rows: RowKeys, labels: Names | None) -> np.ndarray | None:
    if not rule.is_random:
        positions = rows.by.get(("part", rule.split_column) if rule.split_column else ("time", str(rule.time_column)))
        return None if positions is None else positions.astype(float, copy=False)
    if rule.group_column is not None:
        units = rows.by.get(("group", rule.group_column))
    else:
        units = rows.inputs if labels is None else rows.rows(labels) if rows.labels.keys() >= set(labels) else None
    if units is None:
        return None
    return (combined([np.array([rule.split_seed]), units], len(units)) >> np.uint64(11)).astype(float)


def _checksum(rule: SplitRule, rows: RowKeys) -> int:
    if rule.split_column is None:
        return 0
    return int(combined([rows.inputs, rows.by["part", rule.split_column]], len(rows.inputs)).sum() >> np.uint64(11))
