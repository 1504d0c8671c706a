"""Splitting one table by its rule and by a model's record, so that no row is scored that was trained on."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits import rules
from mtl_mwgrad.tables.splits.record import SplitRecord, UnrecordedSplit, is_listed
from mtl_mwgrad.tables.splits.row_keys import RowKeys, numbered
from mtl_mwgrad.tables.splits.rules import TEST, TRAIN, UNKNOWN, VAL, SplitRule
from mtl_mwgrad.tables.splits.ruling import own_positions

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Splitter:
    """
    Args:
        strata: The labels of the targets that have classes.
        stratify: Whether a random split keeps the shares of those classes.
    """

    table: Source
    keys: RowKeys
    strata: list[Tensor]
    stratify: bool

    def split(self, rule: SplitRule, seen: SplitRecord | None) -> np.ndarray:
        """Each row's part. It is `UNKNOWN` for a held-out row that is, or repeats, a training row."""
        dealt = self._deal(rule, self.stratify, keeps_copies_together=True)
        if seen is None and rule.is_random and rule.group_column is None:
            return dealt
        parts = dealt if seen is None or rule.split_column else self._following(seen, rule, dealt)
        is_held_out = parts > TRAIN
        is_trained = is_held_out & self._repeats_training(parts == TRAIN, seen)
        if seen is not None:
            is_trained |= seen.is_trained_on(self.keys, is_held_out & ~is_trained)
        if is_trained.any():
            log.warning(
                f"{is_trained.sum():,} of the {is_held_out.sum():,} validation and test rows are left out, since "
                "they cannot be told from training rows."
            )
        if seen and self.keys.copies_are_natural and (dealt > TRAIN).any() and not (is_held_out & ~is_trained).any():
            raise ValueError(
                f"{self.table} has no row to validate or test on: the model may have trained on each. Rows with "
                "the same inputs are known by their order, so keep the earlier rows as they were, and add new ones "
                "at the end."
            )
        return np.where(is_trained, UNKNOWN, parts)

    def _repeats_training(self, is_train: np.ndarray, seen: SplitRecord | None) -> np.ndarray:
        """Which rows have a copy among the training rows. A pair that an earlier model held apart stays so."""
        if (twins := self.keys.twins) is None:
            return np.zeros(len(is_train), bool)
        has_copy = np.isin(twins, twins[is_train])
        if seen is None:
            return has_copy
        known = seen.settled_parts(self.keys)
        has_new_copy = np.isin(twins, twins[is_train & (known != TRAIN)])
        return np.where(np.isin(known, (VAL, TEST)), has_new_copy, has_copy)

    def _following(self, seen: SplitRecord, rule: SplitRule, dealt: np.ndarray) -> np.ndarray:
        """The `dealt` parts, as far as the model's record allows them."""
        known = seen.parts_of(self.keys)
        if rule == seen.rule and rule.is_random:
            is_new = known == UNKNOWN
            if is_new.any() and not is_new.all():
                log.info(
                    f"{(~is_new).sum():,} rows are known to the model and keep their split; {is_new.sum():,} are new."
                )
            return np.where(is_new, dealt, known)
        if moved := ((dealt == TEST) & (known < TEST)).sum():
            log.warning(
                f"{moved:,} of the {(dealt == TEST).sum():,} test rows were taken out of the test, since the model "
                f"{'may have' if seen.rulings else 'has'} trained or validated on them."
            )
        return np.minimum(known, dealt)

    def repeat(self, split: UnrecordedSplit, rule: SplitRule, schema: Schema, checksum: str) -> SplitRecord | None:
        """The record that the model would have if it was trained on this table. None if that cannot be assumed."""
        is_same_table = checksum == split.checksum
        if split.needs_same_table and not is_same_table and rule.split_column is None:
            return None
        stratify = self.stratify and split.stratify is not False
        if is_same_table:
            stratify = bool(split.stratify)
            if split.rule is not None and all(name in self.table.header for name in split.rule.columns):
                rule = split.rule
        parts = self._deal(rule, stratify, keeps_copies_together=False)
        return replace(SplitRecord.of(rule, self.keys, parts, schema, lists_all=True), is_whole=is_same_table)

    def groups(self, name: str) -> np.ndarray:
        """Each row's group, numbered from 0."""
        keys, cells = (
            self.keys.by["group", name],
            None if not self.table.is_one_piece else self.table.whole().categories(name),
        )
        if (missing := keys == 0 if cells is None else cells.missing).any():
            self.table.refuse(name, missing, "names no group. Fill it in, or set `missing_values` if it is a name.")
        codes = numbered(keys) if cells is None else cells.codes
        return np.arange(len(keys)) if codes is None else codes

    def _deal(self, rule: SplitRule, stratify: bool, keeps_copies_together: bool) -> np.ndarray:
        for name in rule.columns:
            self.table.header.place(name)
        groups = None if rule.group_column is None else self.groups(rule.group_column)
        if rule.split_column is not None:
            return rules.split_by_column(self.table, rule.split_column, self.keys.by["part", rule.split_column], groups)
        if rule.time_column is not None and ("time", rule.time_column) in self.keys.by:
            return rules.split_by_time(self.table, rule, self.keys.by["time", rule.time_column])
        if keeps_copies_together and not is_listed(self.keys):
            return rules.split_by_hash(rule, own_positions(rule, self.keys))
        if groups is None and keeps_copies_together:
            groups = numbered(self.keys.units)
        return rules.split_by_seed(len(self.keys.inputs), rule, self.strata if stratify else [], groups)
