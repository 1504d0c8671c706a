"""The splits of formats 1 to 4, which can be converted to today's record only beside their table.

Formats 1 and 2 recorded no rows, so their split is made again. Formats 3 and 4 hashed each row's inputs together with
its labels, so their rows are looked up in the table. Either way the rows end in a `Listing`. `format_5_splits.py` puts
what that takes into a record's `unconverted`.

This file imports `tables/`, so a table imports it only once it meets such a record.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from mtl_mwgrad.checkpoints.formats import format_2_inputs
from mtl_mwgrad.checks import listed
from mtl_mwgrad.hashing import digest
from mtl_mwgrad.tables import fitting, roles
from mtl_mwgrad.tables.census import Census
from mtl_mwgrad.tables.columns.column import Array
from mtl_mwgrad.tables.detection import DetectedTable
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits import rules
from mtl_mwgrad.tables.splits.row_keys import Names, RowKeys
from mtl_mwgrad.tables.splits.rules import PARTS, TEST, TRAIN, UNKNOWN, VAL, SplitRule
from mtl_mwgrad.tables.splits.split_record import SplitRecord

log = logging.getLogger(__name__)


def recover_split(table: DetectedTable) -> DetectedTable:
    """The table, with the model's record converted as far as this table allows."""
    record = table.given.seen
    if record is None or record.unconverted is None:
        return table
    if record.unconverted["format"] <= 2:
        return _split_again(table, record, record.unconverted)
    record = with_hashed_rows_listed(record, table.asked.rule, table.splitter.keys, table.schema)
    return replace(table, given=replace(table.given, seen=record), followed=record)


def with_hashed_rows_listed(record: SplitRecord, rule: SplitRule, rows: RowKeys, schema: Schema) -> SplitRecord:
    """A record of format 3 or 4 with those of its rows that are among `rows` in a listing, and without their hashes."""
    if record.unconverted is None or record.unconverted["format"] <= 2:
        return record
    hashed = _HashedRows.of(record.unconverted)
    listed_parts = replace(record, rulings=()).listed_parts(rows._replace(repeats=1))
    parts = np.where(listed_parts == UNKNOWN, hashed.parts_of(rows), listed_parts)
    remaining = hashed.without(rows)
    lost = remaining.lost_labels(rows) if rows.copies_are_natural else []
    if lost:
        log.warning(
            "The model knows its rows by %s, which this table lacks. If it has trained on some of the rows that are "
            "scored, they flatter its figures.",
            listed(lost),
        )
    rulings = tuple(ruling.blurred(rows) for ruling in record.rulings)
    # Without hashes, the record waits only for the table that shows whether a cutoff gives labels away.
    is_done = remaining.is_empty and (rulings != record.rulings or not any(ruling.labels for ruling in rulings))
    converted = replace(record, rulings=rulings, unconverted=None if is_done else remaining.to_unconverted())
    if (parts != listed_parts).any():
        converted = SplitRecord.of(rule, rows._replace(is_listed=True), parts, schema, converted)
    return replace(converted, rule=record.rule)


class _HashedRows(NamedTuple):
    """The rows of a record of format 3 or 4.

    Args:
        keys: For each part, the sorted keys of its rows, of their inputs and of their groups.
        known_by: Per table, the latest first, the sets of labels that its rows' keys were made of. The first set has
            them all, and the smaller ones serve a table that lacks some.
    """

    keys: list[np.ndarray]
    known_by: list[list[Names]]

    @classmethod
    def of(cls, unconverted: Mapping[str, Any]) -> "_HashedRows":
        keys = [unconverted[part].values.view(np.uint64) for part in PARTS]
        return cls(keys, [list(map(tuple, sets)) for sets in unconverted["known_by"]])

    def to_unconverted(self) -> dict[str, Any]:
        keys = {part: Array(keys.view(np.int64)) for part, keys in zip(PARTS, self.keys, strict=True)}
        return {"format": 4, "known_by": [list(map(list, sets)) for sets in self.known_by]} | keys

    @property
    def is_empty(self) -> bool:
        return not any(map(len, self.keys))

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """The part of each row, or else of its group or its copies. A new row is `UNKNOWN`."""
        label_sets = dict.fromkeys([*(_most_telling(sets, rows) for sets in self.known_by), rows.own])
        candidates = [rows.rows(names) for names in label_sets if names is not None]
        if rows.groups is not None:
            candidates.append(rows.groups)
        elif not rows.copies_are_natural:
            candidates.append(rows.inputs)
        parts = np.full(len(rows.inputs), UNKNOWN, np.int8)
        for keys in candidates:
            parts = np.where(parts == UNKNOWN, self._look_up(keys), parts)
        if not rows.copies_are_natural:  # a copy of a training row in a new group
            parts[(parts == UNKNOWN) & np.isin(rows.inputs, self.keys[TRAIN])] = TRAIN
        return parts

    def without(self, rows: RowKeys) -> "_HashedRows":
        """Without the keys of these rows. Where copies are natural, only their whole table can do without them."""
        at_hand = {names for sets in self.known_by for names in sets if _has_labels(rows, names)}
        of_rows = np.concatenate([rows.rows(names) for names in {*at_hand, rows.own}])
        keys = [np.setdiff1d(own, of_rows) for own in self.keys]
        shared = rows.inputs if rows.groups is None else np.concatenate([rows.inputs, rows.groups])
        if np.isin(np.concatenate(keys), shared).all():
            return _HashedRows([np.empty(0, np.uint64) for _ in PARTS], [])
        return self if rows.copies_are_natural else _HashedRows(keys, self.known_by)

    def lost_labels(self, rows: RowKeys) -> list[str]:
        """The labels that `rows` lack, and without which the model may take one of them for another."""
        lost: list[str] = []
        for sets in self.known_by:
            if _has_labels(rows, sets[0]):
                continue
            names = _most_telling(sets, rows)
            if names is None or _count_different(rows, names) < _count_different(rows, names + rows.own):
                lost += [name for name in sets[0] if name not in rows.labels and name not in lost]
        return lost

    def _look_up(self, keys: np.ndarray) -> np.ndarray:
        parts = np.full(len(keys), UNKNOWN, np.int8)
        for part in (TEST, VAL, TRAIN):
            parts[np.isin(keys, self.keys[part])] = part
        return parts


def _most_telling(sets: list[Names], rows: RowKeys) -> Names | None:
    """Of the `sets` of labels that the rows have, the first that tells most of them apart."""
    if _has_labels(rows, sets[0]):
        return sets[0]
    present = [names for names in sets if _has_labels(rows, names)]
    return max(present, key=lambda names: _count_different(rows, names), default=None)


def _has_labels(rows: RowKeys, names: Names) -> bool:
    return rows.labels.keys() >= set(names)


def _count_different(rows: RowKeys, names: Names) -> int:
    return len(np.unique(rows.with_labels(names)))


def _split_again(table: DetectedTable, record: SplitRecord, stored: Mapping[str, Any]) -> DetectedTable:
    """For formats 1 and 2. Only the checksum proves that the model was trained on this very table."""
    if not table.can_split:
        return table
    try:
        is_same_table = stored["checksum"] is not None and stored["checksum"] == _checksum(table)
        rule = table.asked.rule
        if table.given.is_complete and not is_same_table and rule.split_column is None:
            return replace(table, can_split=False)  # the model's own run gets no other split than it had
        stratify = table.asked.stratify and stored["stratify"] is not False
        if is_same_table:
            stratify = bool(stored["stratify"])
            if record.rule is not None and all(name in table.sample.table.header for name in record.rule.columns):
                rule = record.rule
        parts = _dealt(table, rule, stratify)
    except ValueError:
        if table.given.splits:
            raise
        return replace(table, can_split=False)
    if not table.given.schema.inputs:
        table = _with_inputs_fitted_again(table, parts == TRAIN, has_scale_floor=stored["format"] == 2)
    rows = table.splitter.keys._replace(is_listed=True)
    converted = SplitRecord.of(rule, rows, parts, table.schema, replace(record, unconverted=None))
    converted = replace(converted, is_whole=is_same_table)
    # Another table is split as the model's own would have been, but that does not show its rows to be trained on.
    seen = converted if is_same_table else record
    return replace(table, given=replace(table.given, seen=seen), followed=converted)


def _dealt(table: DetectedTable, rule: SplitRule, stratify: bool) -> np.ndarray:
    """Each row's part as those formats dealt it, which was by a seed at any size, and without regard to copies."""
    source = table.sample.source
    keys = table.splitter.keys
    for name in rule.columns:
        source.header.place(name)  # refuses a column that the table lacks
    if rule.split_column is not None:
        return rules.split_by_column(source, rule.split_column, keys.by["part", rule.split_column], None)
    if rule.time_column is not None and table.clock is not None:
        return rules.split_by_time(source, rule, keys.by["time", rule.time_column])
    groups = None if rule.group_column is None else source.whole().categories(rule.group_column).codes
    return rules.split_by_seed(len(keys.inputs), rule, table.splitter.strata if stratify else [], groups)


def _checksum(table: DetectedTable) -> str:
    """Format 2's, of the table's encoded values, so that saving the file in another style does not change it."""
    whole = table.sample.source.whole()
    tensors = [table.schema.encode_inputs(whole), *table.schema.encode_targets(whole).values()]
    if table.asked.group_column is not None:
        tensors.append(torch.tensor(whole.categories(table.asked.group_column).codes))
    values = (tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor for tensor in tensors)
    return digest(tensor.contiguous().numpy().data for tensor in values).hex()


def _with_inputs_fitted_again(table: DetectedTable, train: np.ndarray, has_scale_floor: bool) -> DetectedTable:
    """A bare state dict of format 1 or 2 does not hold its columns. The table then inherits them as they were."""
    source = table.sample.source
    whole = source.whole()
    choices = roles.resolved(table.asked, whole, table.given)
    detected = [name for name in choices.inputs if name not in choices.declared]
    choices = replace(choices, declared=format_2_inputs.declared_kinds(whole, detected) | dict(choices.declared))
    inputs = fitting.detect_inputs(whole, {}, choices)
    inputs = fitting.useful_inputs(Census(source, whole, np.arange(len(whole)), train, inputs), inputs, choices)
    schema = replace(table.schema, inputs=tuple(column.fitted(whole, train, choices) for column in inputs), targets=())
    if not has_scale_floor:
        schema = format_2_inputs.without_scale_floor(schema, whole, train)
    return replace(table.with_inputs(schema.inputs), given=replace(table.given, model_schema=schema))
