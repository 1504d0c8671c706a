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
from mtl_mwgrad.tables.splits.listing import Listing
from mtl_mwgrad.tables.splits.row_keys import Names, RowKeys
from mtl_mwgrad.tables.splits.rules import PARTS, TRAIN, UNKNOWN, SplitRule, looked_up
from mtl_mwgrad.tables.splits.ruling import Ruling
from mtl_mwgrad.tables.splits.stored_keys import NO_KEYS, StoredKeys

log = logging.getLogger(__name__)

#: A table with more rows is recorded by its `Ruling`, and by the keys of so many of its training rows.
MOST_LISTED_ROWS, PROBES = 400_000, 2**16
#: Rows are not from a large table if the probes can check so many of them, and find none.
FEWEST_CHECKED = 10
NO_RECORD = "The model has no full record of its training rows."


@dataclass(frozen=True, eq=False)
class SplitRecord:
    """
    Args:
        rule: How the model's latest table was split.
        is_whole: False if the model was also trained on rows that are not recorded.
        listings: The tables that are recorded row by row.
        rulings: The tables that are too large for that.
        targets: The columns that read the labels which a ruling or the `keys` need. They hold no label.
        keys, known_by: As in `StoredKeys`.
        probes: For the rulings of format 4, which have none of their own.
    """

    rule: SplitRule
    keys: tuple[np.ndarray, ...] = NO_KEYS.keys
    is_whole: bool = True
    known_by: tuple[tuple[Names, ...], ...] = ()
    targets: tuple[TargetColumn, ...] = ()
    rulings: tuple[Ruling, ...] = ()
    probes: Array | None = None
    listings: tuple[Listing, ...] = ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SplitRecord) or (self.rule, self.is_whole) != (other.rule, other.is_whole):
            return False
        if self.rulings != other.rulings or self.listings != other.listings:
            return False
        return all(map(np.array_equal, self.keys, other.keys))

    @property
    def stored_keys(self) -> StoredKeys:
        return StoredKeys(self.keys, self.known_by)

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
        record = replace(earlier, rule=rule) if earlier else cls(rule)
        known = record.listed_parts(rows)
        # Rows that are listed already stay so, as the list has the first word.
        to_list = (known < UNKNOWN) | (lists_all or is_listed(rows))
        if not to_list.all():
            record = record._with_ruling(rows, np.where(~to_list & (parts < record.parts_of(rows)), parts, UNKNOWN))
        # A `split_column` may call a trained row a test row.
        lowest = np.where((parts == UNKNOWN) & (known > TRAIN), UNKNOWN, np.minimum(parts, known))
        if to_list.any() and (record.stored_keys or (lowest != known)[to_list].any()):
            is_time_a_target = any(column.name == rule.time_column for column in schema.targets)
            record = record._with_listing(rows._replace(by={}) if is_time_a_target else rows, lowest, to_list)
        return record._without_labels(rows, schema)

    def _with_ruling(self, rows: RowKeys, parts: np.ndarray) -> SplitRecord:
        """`parts` is `UNKNOWN` for the rows that need none."""
        if (parts == UNKNOWN).all():
            return self
        rulings = dict.fromkeys([*self.rulings, Ruling.of(self.rule, rows, parts, PROBES)])
        return replace(self, rulings=tuple(rulings))

    def _with_listing(self, rows: RowKeys, parts: np.ndarray, chosen: np.ndarray) -> SplitRecord:
        listing = Listing.of(self.rule, rows, parts, chosen)
        others = (earlier for earlier in self.listings if not listing.replaces(earlier))
        return replace(self, listings=(*others, listing))

    def _without_labels(self, rows: RowKeys, schema: Schema) -> SplitRecord:
        """Without what an earlier format has made of the labels of these `rows`."""
        stored = self.stored_keys.without(rows) if self.stored_keys else NO_KEYS
        rulings = tuple(ruling.blurred(rows) for ruling in self.rulings)
        probes = self.probes if any(ruling.labels is None for ruling in rulings) else None
        needed = {name for sets in stored.known_by for name in sets[0]}
        needed |= {name for ruling in rulings for name in ruling.labels or ()}
        targets = {column.name: column.unfitted() for column in (*self.targets, *schema.targets)}
        kept = tuple(column for name, column in targets.items() if name in needed)
        return replace(self, keys=stored.keys, known_by=stored.known_by, rulings=rulings, probes=probes, targets=kept)

    def listed_parts(self, rows: RowKeys) -> np.ndarray:
        """Where each row was, or else where its copies or its group were; `UNKNOWN` for a new one."""
        parts = np.full(len(rows.inputs), UNKNOWN, np.int8)
        for listing in self.listings:
            parts = np.minimum(parts, listing.parts_of(rows))
        parts = np.where(parts == UNKNOWN, self.stored_keys.parts_of(rows), parts)
        if rows.repeats > 1 and (parts < UNKNOWN).any() and (twins := rows.twins) is not None:
            parts = np.where(parts == UNKNOWN, looked_up(twins, twins, parts), parts)
        return parts

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """The same, and a row that is not listed is taken to be from the large tables."""
        parts = self.listed_parts(rows)
        ruled = [found for ruling in self.rulings if (found := ruling.parts(rows)) is not None]
        return np.where(parts == UNKNOWN, np.min(ruled, 0), parts) if ruled else parts

    def settled_parts(self, rows: RowKeys) -> np.ndarray:
        """The same, for the rows whose part stands even if they have a copy in training."""
        return replace(self, rulings=tuple(r for r in self.rulings if not r.leaves_out_copies)).parts_of(rows)

    def is_trained_on(self, rows: RowKeys, scored: np.ndarray) -> np.ndarray:
        """Which rows in the mask `scored` the model has trained on, or cannot tell from one that it has."""
        known = self.listed_parts(rows)
        is_new = scored & (known == UNKNOWN)
        is_suspect = np.zeros(len(known), bool)
        for listing in self.listings:
            is_suspect |= listing.has_trained_inputs(rows)
        if self.stored_keys and not rows.copies_are_natural:
            is_suspect |= self.stored_keys.has_trained_inputs(rows)
        for ruling in self.rulings:
            is_suspect |= self._suspects(ruling, rows, is_new)
        if self.rulings and (twins := rows.twins) is not None:
            is_suspect |= np.isin(twins, twins[is_new & is_suspect])
        return (scored & (known == TRAIN)) | (is_new & is_suspect)

    def blind_spot(self, rows: RowKeys, scored: np.ndarray) -> str | None:
        """Why `is_trained_on` may miss some of the `scored` rows, if it may."""
        if not self.is_whole:
            return NO_RECORD
        if rows.copies_are_natural and (lost := self.stored_keys.lost_labels(rows)):
            return f"The model knows its rows by {listed(lost)}, which this table lacks."
        for ruling in self.rulings:
            if ruling.parts(rows) is None:
                is_new = scored & (self.listed_parts(rows) == UNKNOWN)
                checked = 0 if rows.copies_are_natural else (is_new & self._probed(ruling, rows)[0]).sum()
                if checked < min(FEWEST_CHECKED, is_new.sum()):
                    columns = listed(ruling.rule.columns or ruling.labels or ())
                    return f"The model knows the rows of its large table by {columns}, as they were in training."
        return None

    def _suspects(self, ruling: Ruling, rows: RowKeys, scored: np.ndarray) -> np.ndarray:
        """The rows that the `ruling` may have put into training, unless its probes show that they are new."""
        ruled = ruling.parts(rows)
        if ruled is None and rows.copies_are_natural:
            return np.zeros(len(scored), bool)
        is_checked, is_copy = self._probed(ruling, rows)
        may_be_trained = scored if ruled is None else scored & (ruled == TRAIN)
        lacks_proof = ruled is not None and (may_be_trained & is_checked).sum() < FEWEST_CHECKED
        if lacks_proof or (may_be_trained & is_copy).any():
            return may_be_trained & (is_copy | ~is_checked)
        return np.zeros(len(scored), bool)

    def _probed(self, ruling: Ruling, rows: RowKeys) -> tuple[np.ndarray, np.ndarray]:
        """Which rows the ruling's probes can check, and which of those have a training row's inputs."""
        probes = ruling.probes or self.probes
        inputs = rows.inputs.view(np.int64)
        is_copy = np.zeros(len(inputs), bool)
        if probes is None or ruling.labels is not None:
            return is_copy.copy(), is_copy
        is_checked = inputs <= probes.values.max(initial=np.iinfo(np.int64).min)
        is_copy[is_checked] = np.isin(inputs[is_checked], probes.values)
        return is_checked, is_copy

    def to_plain(self) -> dict[str, Any]:
        return {
            "rule": asdict(self.rule),
            "is_whole": self.is_whole,
            "listings": [listing.to_plain() for listing in self.listings],
            "rulings": [ruling.to_plain() for ruling in self.rulings],
            "targets": Schema(targets=self.targets).to_plain()["targets"],
            "known_by": [list(map(list, sets)) for sets in self.known_by],
            "probes": self.probes and self.probes.tensor,
            **{part: torch.from_numpy(keys.view(np.int64)) for part, keys in zip(PARTS, self.keys, strict=True)},
        }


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
    rulings = tuple(map(Ruling.from_plain, plain.get("rulings", ())))
    listings = tuple(map(Listing.from_plain, plain.get("listings", ())))
    probes = None if plain.get("probes") is None else Array(plain["probes"])
    return SplitRecord(
        SplitRule(**plain["rule"]), keys, plain["is_whole"], known_by, targets, rulings, probes, listings
    )


def is_listed(rows: RowKeys) -> bool:
    return len(rows.inputs) <= MOST_LISTED_ROWS


def with_labels_of(schema: Schema, split: Split | None) -> Split | None:
    """The first release's records do not say what their keys were made of. That was the model's `schema`."""
    if not isinstance(split, SplitRecord) or split.known_by or not (split.stored_keys and schema.targets):
        return split
    names = sorted({*(column.name for column in schema.targets), *filter(None, [split.rule.time_column])})
    return replace(split, known_by=((tuple(names),),), targets=schema.targets)


def checksum(tensors: Iterable[Tensor]) -> str:
    """Of a table's encoded values, so that saving the file in another style does not change it."""
    digest = hashlib.sha256()
    for tensor in tensors:
        values = tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()


def warn_of_seen_rows(seen: Split, keys: RowKeys, scored: np.ndarray, what: str) -> None:
    """Only where the record cannot tell whether the model has trained on the `scored` rows, a mask."""
    if not scored.any():
        return
    if cause := seen.blind_spot(keys, scored) if isinstance(seen, SplitRecord) else NO_RECORD:
        log.warning("%s If it has trained on some of the %s, they flatter its figures.", cause, what)
