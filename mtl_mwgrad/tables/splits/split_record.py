"""The record of which rows a model has seen, which keeps them out of every later test."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.columns.column import Array, TargetColumn
from mtl_mwgrad.tables.schema import Schema, columns_from_plain, columns_to_plain
from mtl_mwgrad.tables.splits.listing import Listing
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, UNKNOWN, SplitRule, looked_up
from mtl_mwgrad.tables.splits.ruling import FEWEST_CHECKED, Ruling

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SplitRecord:
    """The part (train, val or test) of each row of every table that a model has trained on.

    Args:
        rule: How the model's latest table was split, if that is known.
        is_whole: False if the model was also trained on rows that are not recorded.
        listings: The tables that are recorded row by row.
        rulings: The tables that have too many rows for that.
        targets: The columns that read the labels by which some rows are known. They hold no label themselves.
        unconverted: Stored data that only means something beside its table. It is kept unread, and handed to its
            converter whenever the model meets a table.
    """

    rule: SplitRule | None
    is_whole: bool = True
    listings: tuple[Listing, ...] = ()
    rulings: tuple[Ruling, ...] = ()
    targets: tuple[TargetColumn, ...] = field(default=(), compare=False)
    unconverted: Mapping[str, Any] | None = None

    @classmethod
    def of(
        cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray, schema: Schema, earlier: SplitRecord | None
    ) -> SplitRecord:
        """The `earlier` record, after training on a table whose `rows` the `rule` has put into these `parts`."""
        record = cls(rule) if earlier is None else replace(earlier, rule=rule)
        known = record.listed_parts(rows)
        # A row of a large table that is listed already stays so, since a listing counts before a ruling.
        to_list = (known < UNKNOWN) | rows.is_listed
        if not to_list.all():
            needs_ruling = ~to_list & (parts < record.parts_of(rows))
            if needs_ruling.any():
                record = record._with_ruling(Ruling.of(rule, rows, np.where(needs_ruling, parts, UNKNOWN)))
        # A `split_column` may call a trained row a test row. A row that was held out and is left out now has no part.
        lowest = np.where((parts == UNKNOWN) & (known > TRAIN), UNKNOWN, np.minimum(parts, known))
        if (lowest != known)[to_list].any():
            if any(column.name == rule.time_column for column in schema.targets):
                rows = rows._replace(by={})  # the times are labels, which a listing must not give away
            record = record._with_listing(Listing.of(rule, rows, lowest, to_list))
        return record._with_needed_targets(schema)

    def _with_ruling(self, ruling: Ruling) -> SplitRecord:
        return self if ruling in self.rulings else replace(self, rulings=(*self.rulings, ruling))

    def _with_listing(self, listing: Listing) -> SplitRecord:
        others = [earlier for earlier in self.listings if not listing.replaces(earlier)]
        return replace(self, listings=(*others, listing))

    def _with_needed_targets(self, schema: Schema) -> SplitRecord:
        needed = {name for ruling in self.rulings for name in ruling.labels or ()}
        if self.unconverted is not None:
            needed.update(column.name for column in self.targets)
        columns = {column.name: column for column in (*self.targets, *schema.targets)}
        return replace(self, targets=tuple(column.unfitted() for name, column in columns.items() if name in needed))

    @property
    def needed_rules(self) -> list[SplitRule]:
        """The rules whose columns must be read from a table, to tell which of its rows the model has seen."""
        rules = [ruling.rule for ruling in self.rulings]
        if self.unconverted is not None and self.rule is not None:
            rules.append(self.rule)
        return rules

    def listed_parts(self, rows: RowKeys) -> np.ndarray:
        """The part in which the listings have each row, or else its copies or its group. A new row is `UNKNOWN`."""
        parts = np.full(len(rows.inputs), UNKNOWN, np.int8)
        for listing in self.listings:
            parts = np.minimum(parts, listing.parts_of(rows))
        twins = rows.twins if rows.repeats > 1 and (parts < UNKNOWN).any() else None
        if twins is None:
            return parts
        return np.where(parts == UNKNOWN, looked_up(twins, twins, parts), parts)

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """As `listed_parts`, but a row that is not listed is taken to be from the tables that have rulings."""
        parts = self.listed_parts(rows)
        is_listed = parts < UNKNOWN
        for ruling in self.rulings:
            ruled = ruling.parts(rows)
            if ruled is not None:
                parts = np.where(is_listed, parts, np.minimum(parts, ruled))
        return parts

    def settled_parts(self, rows: RowKeys) -> np.ndarray:
        """As `parts_of`, but only for the rows whose part stands even if they have a copy in training."""
        rulings = tuple(ruling for ruling in self.rulings if not ruling.leaves_out_copies)
        return replace(self, rulings=rulings).parts_of(rows)

    def is_trained_on(self, rows: RowKeys, scored: np.ndarray) -> np.ndarray:
        """Which rows in the mask `scored` the model has trained on, or cannot tell from one that it has."""
        known = self.listed_parts(rows)
        is_new = scored & (known == UNKNOWN)
        is_suspect = np.zeros(len(known), bool)
        for listing in self.listings:
            is_suspect |= listing.has_trained_inputs(rows)
        for ruling in self.rulings:
            is_suspect |= ruling.suspects(rows, is_new)
        twins = rows.twins if self.rulings else None
        if twins is not None:
            is_suspect |= np.isin(twins, twins[is_new & is_suspect])
        return (scored & (known == TRAIN)) | (is_new & is_suspect)

    def warn_of_blind_spot(self, rows: RowKeys, scored: np.ndarray, what: str) -> None:
        """Warn if `is_trained_on` may miss some rows in the mask `scored`. `what` names those rows."""
        cause = self._blind_spot(rows, scored) if scored.any() else None
        if cause is not None:
            log.warning("%s If it has trained on some of the %s, they flatter its figures.", cause, what)

    def _blind_spot(self, rows: RowKeys, scored: np.ndarray) -> str | None:
        if not self.is_whole:
            return "The model has no full record of its training rows."
        for ruling in self.rulings:
            if ruling.parts(rows) is not None:
                continue
            is_new = scored & (self.listed_parts(rows) == UNKNOWN)
            checked = 0 if rows.copies_are_natural else (is_new & ruling.can_probe(rows)).sum()
            if checked < min(FEWEST_CHECKED, is_new.sum()):
                columns = listed(ruling.rule.columns or ruling.labels or ())
                return f"The model knows the rows of its large table by {columns}, as they were in training."
        return None

    def to_plain(self) -> dict[str, Any]:
        unconverted = None
        if self.unconverted is not None:
            unconverted = {name: _as_tensor(value) for name, value in self.unconverted.items()}
        return {
            "rule": None if self.rule is None else asdict(self.rule),
            "is_whole": self.is_whole,
            "listings": [listing.to_plain() for listing in self.listings],
            "rulings": [ruling.to_plain() for ruling in self.rulings],
            "targets": columns_to_plain(self.targets),
            "unconverted": unconverted,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> SplitRecord:
        unconverted = None
        if plain["unconverted"] is not None:
            unconverted = {name: _as_array(value) for name, value in plain["unconverted"].items()}
        return cls(
            rule=None if plain["rule"] is None else SplitRule(**plain["rule"]),
            is_whole=plain["is_whole"],
            listings=tuple(map(Listing.from_plain, plain["listings"])),
            rulings=tuple(map(Ruling.from_plain, plain["rulings"])),
            targets=columns_from_plain(plain["targets"]),
            unconverted=unconverted,
        )


def _as_array(value: object) -> object:
    """Unlike tensors, `Array`s can be compared as wholes."""
    return Array(value) if isinstance(value, Tensor) else value


def _as_tensor(value: object) -> object:
    return value.tensor if isinstance(value, Array) else value
