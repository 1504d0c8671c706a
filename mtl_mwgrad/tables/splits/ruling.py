"""What stands in a record for a table that has too many rows to list: the rule that put each row into its part."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mtl_mwgrad.tables.columns.column import Array
from mtl_mwgrad.tables.columns.keys import combined
from mtl_mwgrad.tables.splits.row_keys import Names, RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, VAL, SplitRule

_POSITION_BITS = 53


@dataclass(frozen=True)
class Ruling:
    """Each row has a position: its time, its stated part, or a hash of its group or its cells.

    Args:
        labels: Those that the hash takes in, where copies are natural.
        cutoffs: No training row has a later position than the first, and no validation row than the second.
        checksum: Of the inputs and their stated parts, since another file may state another part for the same row.
        probes: The lowest keys of the training rows' inputs, which are a random sample. Not where copies are natural.
        repeats: How many identical rows share a hash.
        leaves_out_copies: Whether a held-out copy of a training row is in no part. In format 4 it stayed.
    """

    rule: SplitRule
    labels: Names | None
    cutoffs: tuple[float, ...] = ()
    checksum: int = 0
    probes: Array | None = None
    repeats: int = 1
    leaves_out_copies: bool = False

    @classmethod
    def of(cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray, probe_count: int) -> Ruling:
        positions = own_positions(rule, rows)
        cutoffs = (float(positions[parts <= part].max(initial=np.finfo(float).min)) for part in (TRAIN, VAL))
        probes = None
        if _labels(rows) is None:
            probes = Array(np.unique(rows.inputs[parts == TRAIN].view(np.int64))[:probe_count].copy())
        checksum = _checksum(rule, rows)
        ruling = cls(rule, _labels(rows), tuple(cutoffs), checksum, probes, rows.repeats, leaves_out_copies=True)
        return ruling.blurred(rows)

    def blurred(self, rows: RowKeys) -> Ruling:
        """With no cutoff at the hash of a row's labels, which would give them away."""
        if self.labels is None or self.rule.columns:
            return self
        if (positions := _positions(self.rule, rows, self.labels, self.repeats)) is None:
            return self
        cutoffs = (_before_the_next(cutoff, positions) if cutoff in positions else cutoff for cutoff in self.cutoffs)
        return replace(self, cutoffs=tuple(cutoffs))

    def parts(self, rows: RowKeys) -> np.ndarray | None:
        """Where each row was, if it was in the table at all. None if that cannot be told."""
        positions = _positions(self.rule, rows, self.labels, self.repeats)
        if positions is None or _checksum(self.rule, rows) != self.checksum:
            return None
        return (positions > self.cutoffs[0]).astype(np.int8) + (positions > self.cutoffs[1])

    def to_plain(self) -> dict[str, Any]:
        return asdict(replace(self, probes=None)) | {"probes": self.probes and self.probes.tensor}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Ruling:
        converted = {
            "rule": SplitRule(**plain["rule"]),
            "labels": plain["labels"] and tuple(plain["labels"]),
            "cutoffs": tuple(plain["cutoffs"]),
            "probes": None if plain.get("probes") is None else Array(plain["probes"]),
        }
        return cls(**{**plain, **converted})


def _before_the_next(cutoff: float, positions: np.ndarray) -> float:
    """The number with the fewest bits that still parts the same rows."""
    following = int(positions[positions > cutoff].min(initial=2**_POSITION_BITS))
    spare_bits = (int(cutoff) ^ following).bit_length() - 1
    return float((following >> spare_bits << spare_bits) - 1)


def own_positions(rule: SplitRule, rows: RowKeys) -> np.ndarray:
    """Under the rule that these very rows are split by."""
    positions = _positions(rule, rows, _labels(rows), rows.repeats)
    assert positions is not None
    return positions


def _labels(rows: RowKeys) -> Names | None:
    return rows.own if rows.copies_are_natural and not rows.has_many_inputs else None


def _positions(rule: SplitRule, rows: RowKeys, labels: Names | None, repeats: int) -> np.ndarray | None:
    if not rule.is_random:
        positions = rows.by.get(("part", rule.split_column) if rule.split_column else ("time", str(rule.time_column)))
        return None if positions is None else positions.astype(float, copy=False)
    if rule.group_column is not None:
        units = rows.by.get(("group", rule.group_column))
    elif labels is None:
        units = rows.inputs
    else:
        units = rows.rows(labels, repeats) if rows.labels.keys() >= set(labels) else None
    if units is None:
        return None
    return (combined([np.array([rule.split_seed]), units], len(units)) >> np.uint64(11)).astype(float)


def _checksum(rule: SplitRule, rows: RowKeys) -> int:
    if rule.split_column is None:
        return 0
    return int(combined([rows.inputs, rows.by["part", rule.split_column]], len(rows.inputs)).sum() >> np.uint64(11))
