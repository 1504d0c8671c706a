"""The rules that divide a table's rows into train, val and test. `record.py` remembers what they did."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import seeded

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.source import Source

#: A row's part is its index here. The lower it is, the more the model has seen of the row.
PARTS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)
#: The part of a row that is in none.
UNKNOWN = len(PARTS)
_SPELLINGS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}


@dataclass(frozen=True)
class SplitRule:
    """The fields are `TableDataModule`'s arguments."""

    val_fraction: float
    test_fraction: float
    split_seed: int
    split_column: str | None = None
    group_column: str | None = None
    time_column: str | None = None

    @property
    def is_random(self) -> bool:
        return self.split_column is None and self.time_column is None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.split_column, self.group_column, self.time_column) if name]


def looked_up(wanted: np.ndarray, keys: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """For each of the `wanted` keys, the lowest part among the rows that have it."""
    found = np.full(len(wanted), UNKNOWN, np.int8)
    for part in (TEST, VAL, TRAIN):
        found[np.isin(wanted, keys[parts == part])] = part
    return found


def stated_parts(table: Table, name: str) -> np.ndarray:
    """Each row's part, or -1 if its cell names none."""
    cells = table.spelled(name).map(lambda word: _SPELLINGS.get(word.lower()))
    return cells.spread([PARTS.index(word) for word in cells.words], np.int8(-1))


def split_by_column(table: Source, name: str, parts: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    if (parts < 0).any():
        table.refuse(name, parts < 0, "is not a split. Write train, val or test.")
    if groups is not None:
        first_rows = np.unique(groups, return_index=True)[1]
        if (astray := parts != parts[first_rows[groups]]).any():
            table.refuse(name, astray, "is not the split of its group's first row. Correct it, or drop `group_column`.")
    return parts


def split_by_time(table: Source, rule: SplitRule, times: np.ndarray) -> np.ndarray:
    """The latest rows are the test, and those before them validation. Rows of the same time stay together."""
    name = str(rule.time_column)
    if np.isnan(times).any():
        table.refuse(name, np.isnan(times), "is no time, so its row has no place in the split. Fill it in or drop it.")
    parts, ordered = np.full(len(times), TRAIN, np.int8), np.sort(times)
    for part, share in ((VAL, rule.val_fraction + rule.test_fraction), (TEST, rule.test_fraction)):
        if count := round(len(times) * share):
            parts[times >= ordered[-count]] = part
    for part, share in ((TRAIN, 1), (VAL, rule.val_fraction), (TEST, rule.test_fraction)):
        if round(len(times) * share) and part not in parts:
            raise ValueError(
                f"{table}, column {name!r}: its {len(np.unique(times)):,} different times leave no rows for the "
                f"{PARTS[part]} split. Use a finer `time_column`, or change val_fraction and test_fraction."
            )
    return parts


def split_by_hash(rule: SplitRule, hashes: np.ndarray) -> np.ndarray:
    """The rows with the highest hashes are the test, and those below them validation. Equal ones stay together."""
    distinct, counts = np.unique(hashes, return_counts=True)
    middles, parts, end = counts.cumsum() - counts / 2, np.full(len(hashes), TRAIN, np.int8), len(distinct)
    for part, share, above in ((TEST, rule.test_fraction, 0), (VAL, rule.val_fraction, rule.test_fraction)):
        if share:
            fewest = 1 + (part == TEST and rule.val_fraction > 0)  # for the parts below
            if end <= fewest:
                raise _too_few_groups(len(distinct), part)
            end = min(max(int(np.searchsorted(middles, (1 - above - share) * len(hashes))), fewest), end - 1)
            parts[(hashes >= distinct[end]) & (parts == TRAIN)] = part
    return parts


def split_by_seed(rows: int, rule: SplitRule, labels: list[Tensor], groups: np.ndarray | None) -> np.ndarray:
    """Keeps the class shares of `labels`, and `groups` whole. The test rows do not depend on `val_fraction`."""
    test, val = round(rows * rule.test_fraction), round(rows * rule.val_fraction)
    # A random rank per row, which the rows of a group share.
    place = torch.randperm(rows if groups is None else groups.max() + 1, generator=seeded(rule.split_seed)).numpy()
    if groups is None and not labels:
        return np.select([place < test, place < test + val], [TEST, VAL], TRAIN)
    units = place if groups is None else place[groups]
    classes = _numbered_together(labels, rows)
    parts = np.full(rows, TRAIN)
    for part, size in ((TEST, test), (VAL, val)):
        if size:
            rest = np.flatnonzero(parts == TRAIN)
            parts[rest[_hold_out(units[rest], classes[rest], size / len(rest))]] = part
            if rule.group_column is not None and part not in parts:
                raise _too_few_groups(len(place), part)
    return parts


def _too_few_groups(count: int, part: int) -> ValueError:
    return ValueError(
        f"`group_column` has {count} groups, which leaves none for the {PARTS[part]} split. "
        f"Use finer groups, or set {PARTS[part]}_fraction to 0."
    )


def _numbered_together(labels: list[Tensor], rows: int) -> np.ndarray:
    """(rows, targets): 0 where missing, and a number of its own for every class of every target.

    They go by first appearance, so that the split does not depend on how a model numbers its classes.
    """
    classes, count = np.zeros((rows, len(labels)), np.int32), 0
    for column, codes in zip(classes.T, labels, strict=True):
        known = codes.numpy() >= 0
        _, first, inverse = np.unique(codes.numpy()[known], return_index=True, return_inverse=True)
        column[known] = count + 1 + first.argsort().argsort()[inverse]
        count += len(first)
    return classes


def _hold_out(units: np.ndarray, classes: np.ndarray, share: float) -> np.ndarray:
    """Which rows to set aside, by iterative stratification (Sechidis, Tsoumakas and Vlahavas, 2011).

    The class with the fewest open rows goes first, and deals out the units that hold it in the order of their ranks.
    """
    side = np.full(len(units), -1)  # 0 stays, 1 is set aside
    total = np.bincount(classes.ravel(), minlength=1)
    dealt = np.zeros((2, len(total)), int)
    target_of = np.zeros(len(total), int)
    target_of[classes] = np.arange(classes.shape[1])
    while (is_open := side < 0).any():
        left = (total - dealt.sum(0))[1:]
        if left.any():
            rarest = 1 + np.where(left > 0, left, np.inf).argmin()
            members, have = is_open & (classes[:, target_of[rarest]] == rarest), dealt[:, rarest]
        else:
            members, have = is_open, np.bincount(side[~is_open], minlength=2)
        chosen, weights = np.unique(units[members], return_counts=True)
        rows = np.flatnonzero(np.isin(units, chosen))
        wanted = share * (have.sum() + weights.sum()) - have[1]
        if len(rows) == is_open.sum():  # the last rows make up for the rounding before them
            weights = np.unique(units[rows], return_counts=True)[1]
            wanted = share * len(units) - (side == 1).sum()
        count = int((weights.cumsum() - weights / 2 < wanted).sum())
        # Both sides get some of the class; if there is too little for that, training does.
        count = min(max(count, int(not have[1])), len(chosen) - int(not have[0]))
        side[rows] = np.isin(units[rows], chosen[:count])
        for which in (0, 1):
            dealt[which] += np.bincount(classes[rows[side[rows] == which]].ravel(), minlength=len(total))
    return side == 1
