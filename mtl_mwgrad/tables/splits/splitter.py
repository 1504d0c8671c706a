"""Splitting one table by its rule and by a model's record, so that no row is scored that was trained on."""

import logging
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.splits import rules
from mtl_mwgrad.tables.splits.row_keys import RowKeys, numbered
from mtl_mwgrad.tables.splits.rules import TEST, TRAIN, UNKNOWN, VAL, SplitRule
from mtl_mwgrad.tables.splits.ruling import own_positions
from mtl_mwgrad.tables.splits.split_record import SplitRecord

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Splitter:
    """All that the split of one table depends on.

    Args:
        source: The table, for naming a faulty cell.
        keys: Its rows.
        strata: The labels of the targets that have classes.
        stratify: Whether a random split keeps the shares of those classes.
        group_names: With a `group_column`, a hash of each row's cell in it, and 0 where that is missing.
    """

    source: Source
    rule: SplitRule
    keys: RowKeys
    strata: list[Tensor]
    stratify: bool
    group_names: np.ndarray | None

    def split(self, seen: SplitRecord | None) -> np.ndarray:
        """Each row's part. It is `UNKNOWN` for a held-out row that is, or repeats, a training row."""
        dealt = self._dealt()
        if seen is None and self.rule.is_random and self.rule.group_column is None:
            return dealt  # copies were dealt together
        parts = dealt if seen is None or self.rule.split_column else self._following(seen, dealt)
        is_held_out = parts > TRAIN
        is_trained = is_held_out & self._repeats_training(parts == TRAIN, seen)
        if seen is not None:
            is_trained |= seen.is_trained_on(self.keys, is_held_out & ~is_trained)
        if is_trained.any():
            log.warning(
                f"{is_trained.sum():,} of the {is_held_out.sum():,} validation and test rows are left out, since "
                "they cannot be told from training rows."
            )
        has_lost_all = (dealt > TRAIN).any() and not (is_held_out & ~is_trained).any()
        if seen is not None and self.keys.copies_are_natural and has_lost_all:
            raise ValueError(
                f"{self.source} has no row to validate or test on: the model may have trained on each. Rows with "
                "the same inputs are known by their order, so keep the earlier rows as they were, and add new ones "
                "at the end."
            )
        return np.where(is_trained, UNKNOWN, parts)

    def _dealt(self) -> np.ndarray:
        """Each row's part by the rule alone."""
        rule = self.rule
        for name in rule.columns:
            self.source.header.place(name)  # refuses a column that the table lacks
        groups = self._groups()
        if rule.split_column is not None:
            stated = self.keys.by["part", rule.split_column]
            return rules.split_by_column(self.source, rule.split_column, stated, groups)
        if rule.time_column is not None:
            return rules.split_by_time(self.source, rule, self.keys.by["time", rule.time_column])
        if not self.keys.is_listed:
            return rules.split_by_hash(rule, own_positions(rule, self.keys))
        units = numbered(self.keys.copies) if groups is None else groups
        return rules.split_by_seed(len(self.keys.inputs), rule, self.strata if self.stratify else [], units)

    def _groups(self) -> np.ndarray | None:
        """With a `group_column`, each row's group, numbered from 0."""
        if self.rule.group_column is None or self.group_names is None:
            return None
        is_missing = self.group_names == 0
        if is_missing.any():
            problem = "names no group. Fill it in, or set `missing_values` if it is a name."
            self.source.refuse(self.rule.group_column, is_missing, problem)
        groups = numbered(self.group_names)
        return np.arange(len(self.group_names)) if groups is None else groups

    def _following(self, seen: SplitRecord, dealt: np.ndarray) -> np.ndarray:
        """The `dealt` parts, as far as the model's record allows them."""
        known = seen.parts_of(self.keys)
        if self.rule == seen.rule and self.rule.is_random:
            is_new = known == UNKNOWN
            if is_new.any() and not is_new.all():
                log.info(
                    f"{(~is_new).sum():,} rows are known to the model and keep their split; {is_new.sum():,} are new."
                )
            return np.where(is_new, dealt, known)
        is_moved = (dealt == TEST) & (known < TEST)
        if is_moved.any():
            log.warning(
                f"{is_moved.sum():,} of the {(dealt == TEST).sum():,} test rows were taken out of the test, since the "
                f"model {'may have' if seen.rulings else 'has'} trained or validated on them."
            )
        return np.minimum(known, dealt)

    def _repeats_training(self, is_train: np.ndarray, seen: SplitRecord | None) -> np.ndarray:
        """Which rows have a copy among the training rows. A pair that the model's record holds apart stays so."""
        twins = self.keys.twins
        if twins is None:
            return np.zeros(len(is_train), bool)
        has_copy = np.isin(twins, twins[is_train])
        if seen is None:
            return has_copy
        known = seen.settled_parts(self.keys)
        has_new_copy = np.isin(twins, twins[is_train & (known != TRAIN)])
        return np.where(np.isin(known, (VAL, TEST)), has_new_copy, has_copy)
