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

#: A ruling keeps the keys of so many of its training rows.
PROBES = 2**16
#: Rows are taken to be from another table if the probes can check so many of them, and find none.
FEWEST_CHECKED = 10
#: A hash is cut to as many bits as a float64 holds exactly.
_HASH_BITS = 53


@dataclass(frozen=True)
class Ruling:
    """Each row has a position: its time, its stated part, or a hash of its group or cells. Two cutoffs make the parts.

    Args:
        rule: Says which of those the position is.
        labels: The columns of labels that the hash takes in, if the inputs alone do not tell the rows apart.
        cutoffs: No training row has a later position than the first, and no validation row than the second.
        checksum: Of the inputs and their stated parts, since another file may state another part for the same row.
        probes: The lowest keys of the training rows' inputs, which are a random sample of them. None with `labels`.
        repeats: How many identical rows share a hash.
        leaves_out_copies: Whether a row beyond the first cutoff was left out of its part if it repeats a training row.
    """

    rule: SplitRule
    labels: Names | None
    cutoffs: tuple[float, ...]
    checksum: int
    probes: Array | None
    repeats: int
    leaves_out_copies: bool = True

    @classmethod
    def of(cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray) -> Ruling:
        positions = own_positions(rule, rows)
        earliest = np.finfo(float).min
        cutoffs = tuple(float(positions[parts <= part].max(initial=earliest)) for part in (TRAIN, VAL))
        labels = _hashed_labels(rows)
        probes = None
        if labels is None:
            probes = Array(np.unique(rows.inputs[parts == TRAIN].view(np.int64))[:PROBES].copy())
        return cls(rule, labels, cutoffs, _checksum(rule, rows), probes, rows.repeats).blurred(rows)

    def blurred(self, rows: RowKeys) -> Ruling:
        """The same ruling with no cutoff at the hash of one of these rows' labels, which would give those away."""
        if self.labels is None or self.rule.columns:
            return self
        positions = _positions(self.rule, rows, self.labels, self.repeats)
        if positions is None:
            return self
        cutoffs = [_before_the_next(cutoff, positions) if cutoff in positions else cutoff for cutoff in self.cutoffs]
        return replace(self, cutoffs=tuple(cutoffs))

    def parts(self, rows: RowKeys) -> np.ndarray | None:
        """The part that each row was in, if it was in the table at all. None if that cannot be told."""
        positions = _positions(self.rule, rows, self.labels, self.repeats)
        if positions is None or _checksum(self.rule, rows) != self.checksum:
            return None
        return (positions > self.cutoffs[0]).astype(np.int8) + (positions > self.cutoffs[1])

    def can_probe(self, rows: RowKeys) -> np.ndarray:
        """Which rows would be among the probes if they had been trained on."""
        if self.probes is None:
            return np.zeros(len(rows.inputs), bool)
        return rows.inputs.view(np.int64) <= self.probes.values.max(initial=np.iinfo(np.int64).min)

    def suspects(self, rows: RowKeys, scored: np.ndarray) -> np.ndarray:
        """The rows in the mask `scored` that may have been put into training, unless the probes show them to be new."""
        nothing = np.zeros(len(scored), bool)
        parts = self.parts(rows)
        if parts is None and rows.copies_are_natural:
            return nothing
        is_checked = self.can_probe(rows)
        is_copy = nothing.copy()
        if self.probes is not None:
            is_copy[is_checked] = np.isin(rows.inputs.view(np.int64)[is_checked], self.probes.values)
        may_be_trained = scored if parts is None else scored & (parts == TRAIN)
        lacks_proof = parts is not None and (may_be_trained & is_checked).sum() < FEWEST_CHECKED
        if lacks_proof or (may_be_trained & is_copy).any():
            return may_be_trained & (is_copy | ~is_checked)
        return nothing

    def to_plain(self) -> dict[str, Any]:
        probes = None if self.probes is None else self.probes.tensor
        return asdict(replace(self, probes=None)) | {"probes": probes}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Ruling:
        return cls(
            rule=SplitRule(**plain["rule"]),
            labels=None if plain["labels"] is None else tuple(plain["labels"]),
            cutoffs=tuple(plain["cutoffs"]),
            checksum=plain["checksum"],
            probes=None if plain["probes"] is None else Array(plain["probes"]),
            repeats=plain["repeats"],
            leaves_out_copies=plain["leaves_out_copies"],
        )


def own_positions(rule: SplitRule, rows: RowKeys) -> np.ndarray:
    """Each row's position under the rule that these very rows are split by."""
    positions = _positions(rule, rows, _hashed_labels(rows), rows.repeats)
    assert positions is not None
    return positions


def _hashed_labels(rows: RowKeys) -> Names | None:
    return rows.own if rows.copies_are_natural and not rows.has_many_inputs else None


def _positions(rule: SplitRule, rows: RowKeys, labels: Names | None, repeats: int) -> np.ndarray | None:
    """None if the table lacks a column that they depend on."""
    if rule.split_column is not None:
        stated = rows.by.get(("part", rule.split_column))
        return None if stated is None else stated.astype(float)
    if rule.time_column is not None:
        return rows.by.get(("time", rule.time_column))
    if rule.group_column is not None:
        units = rows.by.get(("group", rule.group_column))
    elif labels is None:
        units = rows.inputs
    else:
        units = rows.rows(labels, repeats) if rows.labels.keys() >= set(labels) else None
    if units is None:
        return None
    hashes = combined([np.array([rule.split_seed]), units], len(units))
    return (hashes >> np.uint64(64 - _HASH_BITS)).astype(float)


def _before_the_next(cutoff: float, positions: np.ndarray) -> float:
    """The number with the fewest bits that still parts the same rows as the `cutoff`."""
    following = int(positions[positions > cutoff].min(initial=2**_HASH_BITS))
    spare_bits = (int(cutoff) ^ following).bit_length() - 1
    return float((following >> spare_bits << spare_bits) - 1)


def _checksum(rule: SplitRule, rows: RowKeys) -> int:
    if rule.split_column is None:
        return 0
    keys = combined([rows.inputs, rows.by["part", rule.split_column]], len(rows.inputs))
    return int(keys.sum() >> np.uint64(64 - _HASH_BITS))
