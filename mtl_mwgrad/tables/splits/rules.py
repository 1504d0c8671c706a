"""The rules that divide a table's rows into train, val and test. `split_record.py` remembers what they did."""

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
TRAIN = 0
VAL = 1
TEST = 2
#: The part of a row that is in none.
UNKNOWN = len(PARTS)
#: What the cells of a `split_column` may say, in any letter case.
_SPELLINGS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}


@dataclass(frozen=True)
class SplitRule:
    """How a table is to be split. The fields are the arguments of `TableDataModule` that have the same names."""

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
        """The columns that the split depends on."""
        return [name for name in (self.split_column, self.group_column, self.time_column) if name]


def looked_up(wanted: np.ndarray, keys: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """For each of the `wanted` keys, the lowest of the `parts` of the rows that have it among their `keys`."""
    found = np.full(len(wanted), UNKNOWN, np.int8)
    for part in (TEST, VAL, TRAIN):
        found[np.isin(wanted, keys[parts == part])] = part
    return found


def stated_parts(table: Table, name: str) -> np.ndarray:
    """The part that each cell of the column names, or -1 if it names none."""
    cells = table.spelled(name).map(lambda word: _SPELLINGS.get(word.lower()))
    return cells.spread([PARTS.index(word) for word in cells.words], np.int8(-1))


def split_by_column(source: Source, name: str, stated: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The `stated` parts, once they are checked. Each of the `groups` must lie in one part."""
    if (stated < 0).any():
        source.refuse(name, stated < 0, "is not a split. Write train, val or test.")
    if groups is not None:
        first_rows = np.unique(groups, return_index=True)[1]
        is_astray = stated != stated[first_rows[groups]]
        if is_astray.any():
            problem = "is not the split of its group's first row. Correct it, or drop `group_column`."
            source.refuse(name, is_astray, problem)
    return stated


def split_by_time(source: Source, rule: SplitRule, times: np.ndarray) -> np.ndarray:
    """The latest rows are the test, and those before them validation. Rows of the same time stay together."""
    name = str(rule.time_column)
    if np.isnan(times).any():
        source.refuse(name, np.isnan(times), "is no time, so its row has no place in the split. Fill it in or drop it.")
    parts = np.full(len(times), TRAIN, np.int8)
    ordered = np.sort(times)
    for part, share_from_here in ((VAL, rule.val_fraction + rule.test_fraction), (TEST, rule.test_fraction)):
        count = round(len(times) * share_from_here)
        if count:
            parts[times >= ordered[-count]] = part
    for part, share in ((TRAIN, 1), (VAL, rule.val_fraction), (TEST, rule.test_fraction)):
        if round(len(times) * share) and part not in parts:
            raise ValueError(
                f"{source}, column {name!r}: its {len(np.unique(times)):,} different times leave no rows for the "
                f"{PARTS[part]} split. Use a finer `time_column`, or change val_fraction and test_fraction."
            )
    return parts


def split_by_hash(rule: SplitRule, hashes: np.ndarray) -> np.ndarray:
    """The rows with the highest hashes are the test, and those below them validation. Equal ones stay together.

    This is the random split of a table with too many rows to list, since two cutoffs are enough to record it.
    """
    distinct, counts = np.unique(hashes, return_counts=True)
    middles = counts.cumsum() - counts / 2  # per distinct hash, the rank of its middle row
    parts = np.full(len(hashes), TRAIN, np.int8)
    remaining = len(distinct)
    for part, share, share_above in ((TEST, rule.test_fraction, 0), (VAL, rule.val_fraction, rule.test_fraction)):
        if not share:
            continue
        parts_below = 2 if part == TEST and rule.val_fraction > 0 else 1  # each needs at least one hash
        if remaining <= parts_below:
            raise _too_few_groups(len(distinct), part)
        first = int(np.searchsorted(middles, (1 - share_above - share) * len(hashes)))
        remaining = min(max(first, parts_below), remaining - 1)
        parts[(hashes >= distinct[remaining]) & (parts == TRAIN)] = part
    return parts


def split_by_seed(rows: int, rule: SplitRule, labels: list[Tensor], groups: np.ndarray | None) -> np.ndarray:
    """A random split that keeps the shares of the classes in `labels`, and the numbered `groups` whole.

    The test rows do not depend on `val_fraction`.
    """
    test_rows = round(rows * rule.test_fraction)
    val_rows = round(rows * rule.val_fraction)
    units = rows if groups is None else int(groups.max()) + 1
    ranks = torch.randperm(units, generator=seeded(rule.split_seed)).numpy()
    if groups is None and not labels:
        return np.select([ranks < test_rows, ranks < test_rows + val_rows], [TEST, VAL], TRAIN)
    if groups is not None:
        ranks = ranks[groups]
    classes = _numbered_together(labels, rows)
    parts = np.full(rows, TRAIN)
    for part, size in ((TEST, test_rows), (VAL, val_rows)):
        if not size:
            continue
        rest = np.flatnonzero(parts == TRAIN)
        parts[rest[_hold_out(ranks[rest], classes[rest], size / len(rest))]] = part
        if rule.group_column is not None and part not in parts:
            raise _too_few_groups(units, part)
    return parts


def _too_few_groups(count: int, part: int) -> ValueError:
    return ValueError(
        f"`group_column` has {count} groups, which leaves none for the {PARTS[part]} split. "
        f"Use finer groups, or set {PARTS[part]}_fraction to 0."
    )


def _numbered_together(labels: list[Tensor], rows: int) -> np.ndarray:
    """(rows, targets): 0 where a label is missing, and a number of its own for every class of every target.

    The numbers go by first appearance, so that the split does not depend on how a model numbers its classes.
    """
    classes = np.zeros((rows, len(labels)), np.int32)
    count = 0
    for column, codes in zip(classes.T, labels, strict=True):
        is_known = codes.numpy() >= 0
        _, first, inverse = np.unique(codes.numpy()[is_known], return_index=True, return_inverse=True)
        column[is_known] = count + 1 + first.argsort().argsort()[inverse]
        count += len(first)
    return classes


def _hold_out(ranks: np.ndarray, classes: np.ndarray, share: float) -> np.ndarray:
    """Which rows to set aside, by iterative stratification (Sechidis, Tsoumakas and Vlahavas, 2011).

    Rows of the same rank are a unit, and stay together. The class with the fewest rows that are still open goes first,
    and deals out the units that hold it in the order of their ranks.
    """
    is_open = np.ones(len(ranks), bool)
    is_held = np.zeros(len(ranks), bool)
    # Each of these has an entry per class.
    total = np.bincount(classes.ravel(), minlength=1)
    staying = np.zeros(len(total), int)
    held = np.zeros(len(total), int)
    target_of = np.zeros(len(total), int)
    target_of[classes] = np.arange(classes.shape[1])

    while is_open.any():
        left = (total - staying - held)[1:]
        if left.any():
            rarest = 1 + np.where(left > 0, left, np.inf).argmin()
            members = is_open & (classes[:, target_of[rarest]] == rarest)
            already_staying = staying[rarest]
            already_held = held[rarest]
        else:  # only rows without any label are open
            members = is_open
            already_staying = (~is_open & ~is_held).sum()
            already_held = is_held.sum()

        units, sizes = np.unique(ranks[members], return_counts=True)
        rows = np.flatnonzero(np.isin(ranks, units))
        wanted = share * (already_staying + already_held + sizes.sum()) - already_held
        if len(rows) == is_open.sum():  # the last rows make up for the rounding before them
            sizes = np.unique(ranks[rows], return_counts=True)[1]
            wanted = share * len(ranks) - is_held.sum()
        count = int((sizes.cumsum() - sizes / 2 < wanted).sum())
        # Both sides get some of the class. If there is too little for that, training does.
        if not already_held:
            count = max(count, 1)
        if not already_staying:
            count = min(count, len(units) - 1)

        is_open[rows] = False
        is_held[rows] = np.isin(ranks[rows], units[:count])
        held += np.bincount(classes[rows[is_held[rows]]].ravel(), minlength=len(total))
        staying += np.bincount(classes[rows[~is_held[rows]]].ravel(), minlength=len(total))
    return is_held
