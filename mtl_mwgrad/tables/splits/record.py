"""The record of which rows a model has seen, which keeps them out of every later test."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.columns.column import Array, TargetColumn
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.row_keys import Names, RowKeys
from mtl_mwgrad.tables.splits.rules import PARTS, TEST, TRAIN, SplitRule
from mtl_mwgrad.tables.splits.ruling import Ruling

log = logging.getLogger(__name__)

UNKNOWN = len(PARTS)
#: Where copies are natural, rows are also recorded by each of this many targets alone. Each costs 8 bytes a row.
MOST_SINGLE_TARGETS = 4
#: A table with more rows is recorded by its `Ruling`, and by the keys of so many of its training rows.
MOST_LISTED_ROWS, PROBES = 400_000, 2**16


@dataclass(frozen=True, eq=False)
class SplitRecord:
    """
    Args:
        rule: How the model's latest table was split.
        keys: For each part, the sorted keys of its rows, over all of the model's tables.
        is_whole: False if the model was also trained on rows that are not recorded.
        known_by: Per table, the latest first, the sets of labels that its rows' keys were made of. The first set has
            them all, and the smaller ones serve a table that lacks some.
        targets: The columns that read those labels.
        rulings: For the tables whose rows are not among the `keys`.
        probes: The lowest keys of the inputs of those tables' training rows, which are a random sample.
    """

    rule: SplitRule
    keys: tuple[np.ndarray, ...]
    is_whole: bool = True
    known_by: tuple[tuple[Names, ...], ...] = ()
    targets: tuple[TargetColumn, ...] = ()
    rulings: tuple[Ruling, ...] = ()
    probes: Array | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SplitRecord) or (self.rule, self.is_whole) != (other.rule, other.is_whole):
            return False
        return self.rulings == other.rulings and all(map(np.array_equal, self.keys, other.keys))

    @classmethod
    def of(
        cls,
        rule: SplitRule,
        rows: RowKeys,
        parts: np.ndarray,
        schema: Schema,
        earlier: SplitRecord | None = None,
        lists_all: bool = False,
    ) -> SplitRecord:
        record = replace(earlier, rule=rule) if earlier else cls(rule, (np.empty(0, np.uint64),) * len(PARTS))
        targets = {column.name: column.unfitted() for column in (*record.targets, *schema.targets)}
        record = replace(record, targets=tuple(targets.values()))
        of_groups = parts
        if not (lists_all or is_listed(rows)):
            # Rows that are listed already stay so, as the list has the first word.
            is_unlisted = record.listed_parts(rows) == UNKNOWN
            record = record._with_ruling(rows, np.where(is_unlisted & (parts < record.parts_of(rows)), parts, UNKNOWN))
            if is_unlisted.all():
                return record
            parts = np.where(is_unlisted, UNKNOWN, parts)
            of_groups = np.where(record._look_up(rows.units) == UNKNOWN, UNKNOWN, parts)
        singles = [(column.name,) for column in schema.targets[:MOST_SINGLE_TARGETS]]
        sets = tuple(dict.fromkeys([rows.own, *singles, ()] if rows.copies_are_natural else [rows.own]))
        lowest = np.minimum(parts, record.recorded_parts(rows))  # a `split_column` may call a trained row a test row
        known = [(rows.rows(names), lowest) for names in sets]
        known += [(rows.inputs, parts), *([] if rows.groups is None else [(rows.groups, of_groups)])]
        keys = (
            np.unique(np.concatenate([old, *(new[where == part] for new, where in known)]))
            for part, old in enumerate(record.keys)
        )
        return replace(record, keys=tuple(keys), known_by=tuple(dict.fromkeys([sets, *record.known_by])))

    def _with_ruling(self, rows: RowKeys, parts: np.ndarray) -> SplitRecord:
        """`parts` is `UNKNOWN` for the rows that need none."""
        if (parts == UNKNOWN).all():
            return self
        trained = [rows.inputs[parts == TRAIN].view(np.int64), *([self.probes.values] if self.probes else [])]
        ordered = np.sort(np.concatenate(trained))
        lowest = ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0][:PROBES].copy()
        rulings = dict.fromkeys([*self.rulings, Ruling.of(self.rule, rows, parts)])
        return replace(self, rulings=tuple(rulings), probes=Array(lowest))

    def recorded_parts(self, rows: RowKeys) -> np.ndarray:
        """Where each row itself was, in the latest table that had it; `UNKNOWN` for a new one."""
        parts = np.full(len(rows.inputs), UNKNOWN, np.int8)
        for names in dict.fromkeys([*(_most_telling(sets, rows) for sets in self.known_by), rows.own]):
            if names is not None and any(map(len, self.keys)):
                parts = np.where(parts == UNKNOWN, self._look_up(rows.rows(names)), parts)
        return parts

    def listed_parts(self, rows: RowKeys) -> np.ndarray:
        """Where each row was, or else where its copies or its group were; `UNKNOWN` for a new one."""
        parts = self.recorded_parts(rows)
        return np.where(parts == UNKNOWN, self._look_up(rows.units), parts) if any(map(len, self.keys)) else parts

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """The same, and a row that is not listed is taken to be from the large tables."""
        parts = self.listed_parts(rows)
        ruled = [found for ruling in self.rulings if (found := ruling.parts(rows)) is not None]
        return np.where(parts == UNKNOWN, np.min(ruled, 0), parts) if ruled else parts

    def lost_labels(self, rows: RowKeys) -> list[str]:
        """The labels that `rows` lack, and without which the model may take one of them for another."""
        lost: list[str] = []
        for sets in (sets for sets in self.known_by if not rows.labels.keys() >= set(sets[0])):
            names = _most_telling(sets, rows)
            if names is None or rows.count_different(names) < rows.count_different(names + rows.own):
                lost += (name for name in sets[0] if name not in {*rows.labels, *lost})
        return lost

    def is_trained_on(self, rows: RowKeys) -> np.ndarray:
        """Which rows have the inputs of one that the model was trained on."""
        return self._look_up(rows.inputs) == TRAIN

    def to_plain(self) -> dict[str, Any]:
        keys = {part: torch.from_numpy(keys.view(np.int64)) for part, keys in zip(PARTS, self.keys, strict=True)}
        known_by = [list(map(list, sets)) for sets in self.known_by]
        labels = {"known_by": known_by, "targets": Schema(targets=self.targets).to_plain()["targets"]}
        large = {"rulings": list(map(asdict, self.rulings)), "probes": self.probes and self.probes.tensor}
        return {"rule": asdict(self.rule), "is_whole": self.is_whole, **labels, **keys, **large}

    def _look_up(self, keys: np.ndarray) -> np.ndarray:
        parts = np.full(len(keys), UNKNOWN, np.int8)
        for part in range(TEST, TRAIN - 1, -1):
            parts[np.isin(keys, self.keys[part])] = part
        return parts


@dataclass(frozen=True)
class UnrecordedSplit:
    """For a model whose rows were not recorded. Its split can only be made again, from the very same table.

    That split does not keep copies together.

    Args:
        rule: What it was made by, if that is known.
        stratify: Whether it kept the classes' shares, if that is known.
        checksum: Of the table that it was made on, if that is known.
        needs_same_table: Whether another table is refused, or gets a split of its own and a warning.
        scales_to_steps: As in `Choices`, for a model whose schema must be fitted again too.
    """

    rule: SplitRule | None = None
    stratify: bool | None = None
    checksum: str | None = None
    needs_same_table: bool = False
    scales_to_steps: bool = True

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)


Split = SplitRecord | UnrecordedSplit


def split_from_plain(plain: Mapping[str, Any]) -> Split:
    rule = plain.get("rule") and SplitRule(**plain["rule"])
    if PARTS[TRAIN] not in plain:
        return UnrecordedSplit(**{**plain, "rule": rule})
    keys = tuple(plain[part].cpu().numpy().view(np.uint64) for part in PARTS)
    known_by = tuple(tuple(map(tuple, sets)) for sets in plain.get("known_by", ()))
    targets = Schema.from_plain({"targets": plain.get("targets", [])}).targets
    rulings = tuple(
        Ruling(SplitRule(**r["rule"]), r["labels"] and tuple(r["labels"]), tuple(r["cutoffs"]), r["checksum"])
        for r in plain.get("rulings", ())
    )
    probes = None if plain.get("probes") is None else Array(plain["probes"])
    return SplitRecord(SplitRule(**plain["rule"]), keys, plain["is_whole"], known_by, targets, rulings, probes)


def is_listed(rows: RowKeys) -> bool:
    return len(rows.inputs) <= MOST_LISTED_ROWS


def with_labels_of(schema: Schema, split: Split | None) -> Split | None:
    """The first release's records do not say what their keys were made of. That was the model's `schema`."""
    if not isinstance(split, SplitRecord) or split.known_by or split.rulings or not schema.targets:
        return split
    names = sorted({*(column.name for column in schema.targets), *filter(None, [split.rule.time_column])})
    return replace(split, known_by=((tuple(names),),), targets=schema.targets)


def _most_telling(sets: tuple[Names, ...], rows: RowKeys) -> Names | None:
    """Of the `sets` of labels that the rows have, the first that tells most of them apart."""
    present = [names for names in sets if rows.labels.keys() >= set(names)]
    return sets[0] if sets[0] in present else max(present, key=rows.count_different, default=None)


def checksum(tensors: Iterable[Tensor]) -> str:
    """Of a table's encoded values, so that saving the file in another style does not change it."""
    digest = hashlib.sha256()
    for tensor in tensors:
        values = tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()


def warn_of_seen_rows(seen: Split, keys: RowKeys, scored: np.ndarray, what: str) -> None:
    """Say how many of the `scored` rows, a mask, the model cannot tell from one that it trained on."""
    if not scored.any():
        return
    if not (isinstance(seen, SplitRecord) and seen.is_whole):
        log.warning(
            f"The model has no full record of its training rows. If some are among the {what}, they flatter it."
        )
    if isinstance(seen, SplitRecord) and seen.probes:
        _warn_of_large_tables(seen, seen.probes.values, keys, scored, what)
    if isinstance(seen, SplitRecord) and (copies := seen.is_trained_on(keys)[scored].sum()):
        if not keys.copies_are_natural:
            verdict = "They flatter the figures."
        elif lost := seen.lost_labels(keys):
            verdict = f"They may be those very rows, which the model knows by {listed(lost)}. Add that to the table."
        elif same := (seen.recorded_parts(keys) == TRAIN)[scored].sum():
            verdict = f"{same:,} have its labels too. If they are those very rows, they flatter the figures."
        else:
            verdict = "With so few different inputs that is natural, unless the file repeats its rows."
        log.warning(f"{copies:,} of the {scored.sum():,} {what} have the same inputs as a training row. {verdict}")


def _warn_of_large_tables(seen: SplitRecord, probes: np.ndarray, keys: RowKeys, scored: np.ndarray, what: str) -> None:
    inputs = keys.inputs[scored].view(np.int64)
    checked = inputs[inputs <= probes.max(initial=np.iinfo(np.int64).min)]
    copies, ruled = np.isin(checked, probes).sum(), [ruling.parts(keys) for ruling in seen.rulings]
    if any(parts is None for parts in ruled):
        doubt = f"The model trained on a table too large to list, and cannot tell whether the {what} are from it. "
    elif count := ((seen.parts_of(keys) == TRAIN) & (seen.listed_parts(keys) == UNKNOWN))[scored].sum():
        doubt = f"If the {len(inputs):,} {what} are from the model's large table, it trained on {count:,} of them. "
    elif copies and not keys.copies_are_natural:
        doubt = ""
    else:
        return
    verdict = ", and may flatter the figures" if copies else ""
    log.warning(
        f"{doubt}Of {len(checked):,} {what} that could be checked, {copies:,} have a training row's inputs{verdict}."
    )
