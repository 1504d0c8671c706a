"""Splitting one table by its rule and by a model's record, and telling the user what may flatter the test."""

import logging
from collections.abc import Callable

import numpy as np
from torch import Tensor

from mtl_mwgrad.data import splits
from mtl_mwgrad.data.reading.cells import Table
from mtl_mwgrad.data.row_keys import RowKeys, numbered
from mtl_mwgrad.data.split_record import UNKNOWN, Split, SplitRecord, UnrecordedSplit
from mtl_mwgrad.data.splits import TEST, SplitRule

log = logging.getLogger(__name__)


def split_rows(
    table: Table,
    rule: SplitRule,
    keys: RowKeys,
    times: np.ndarray | None,
    strata: Callable[[], list[Tensor]] | None,
    record: Split | None,
) -> np.ndarray:
    """Each row's part. `strata` gives the labels whose classes keep their shares."""
    groups = None if rule.group_column is None else splits.read_groups(table, rule.group_column)
    if rule.split_column is not None:
        return splits.split_by_column(table, rule.split_column, groups)
    if times is not None:
        dealt = splits.split_by_time(table, rule, times)
    else:
        if groups is None and not isinstance(record, UnrecordedSplit):
            groups = numbered(keys.units)
        dealt = splits.split_by_seed(len(table), rule, strata() if strata else [], groups)
    if not isinstance(record, SplitRecord):
        return dealt
    parts = record.applied_to(rule, keys, dealt)
    new = int((record.parts_of(keys) == UNKNOWN).sum())
    if rule == record.rule and rule.is_random:
        if 0 < new < len(table):
            log.info(
                "%s of the rows are known to the model and keep their split; %s are new.", *_both(len(table) - new, new)
            )
    elif moved := int(((dealt == TEST) & (parts != TEST)).sum()):
        message = "%s of the %s test rows were taken out of the test, since the model has trained or validated on them."
        log.warning(message, *_both(moved, int((dealt == TEST).sum())))
    return parts


def warn_of_copies(record: SplitRecord, keys: RowKeys, parts: np.ndarray) -> None:
    test = parts == TEST
    if not (copies := int(record.is_trained_on(keys)[test].sum())):
        return
    if keys.copies_are_natural:
        verdict = "With so few different inputs that is natural, unless the file repeats its rows."
    else:
        verdict = "Such copies flatter the test figures. Remove them, or put them on one side of the split."
    log.warning(
        "%s of the %s test rows have the same inputs as a training row. %s", *_both(copies, test.sum()), verdict
    )


def _both(first: int, second: int) -> tuple[str, str]:
    return f"{first:,}", f"{second:,}"
