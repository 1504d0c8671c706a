"""Dividing a table's rows into train, val and test."""

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import seeded
from mtl_mwgrad.data.reading.cells import Table

_SPELLINGS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}


def read_groups(table: Table, name: str) -> np.ndarray:
    """Each row's group, numbered from 0."""
    cells = table.categories(name)
    if cells.missing.any():
        table.refuse(name, cells.missing, "names no group. Fill it in, or set `missing_values` if it is a name.")
    return cells.codes


def split_by_column(table: Table, name: str, groups: np.ndarray | None) -> np.ndarray:
    """Each row's split."""
    cells = table.spelled(name).map(lambda word: _SPELLINGS.get(word.lower()))
    if cells.missing.any():
        table.refuse(name, cells.missing, "is not a split. Write train, val or test.")
    if groups is not None:
        first_rows = np.unique(groups, return_index=True)[1]
        if (astray := cells.codes != cells.codes[first_rows[groups]]).any():
            table.refuse(name, astray, "is not the split of its group's first row. Correct it, or drop `group_column`.")
    return np.array(cells.words)[cells.codes]


def split_by_seed(
    rows: int, val_fraction: float, test_fraction: float, seed: int, labels: list[Tensor], groups: np.ndarray | None
) -> np.ndarray:
    """Keeps the class shares of `labels`, and `groups` whole. The test rows do not depend on `val_fraction`."""
    test, val = round(rows * test_fraction), round(rows * val_fraction)
    # A random rank per row, which the rows of a group share.
    place = torch.randperm(rows if groups is None else groups.max() + 1, generator=seeded(seed)).numpy()
    if groups is None and not labels:
        return np.select([place < test, place < test + val], ["test", "val"], "train")
    units = place if groups is None else place[groups]
    classes = _numbered_together(labels, rows)
    splits = np.full(rows, "train")
    for split, size in (("test", test), ("val", val)):
        if size:
            rest = np.flatnonzero(splits == "train")
            splits[rest[_hold_out(units[rest], classes[rest], size / len(rest))]] = split
            if groups is not None and split not in splits:
                raise ValueError(
                    f"`group_column` has {len(place)} groups, which leaves none for the {split} split. "
                    f"Use finer groups, or set {split}_fraction to 0."
                )
    return splits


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
