"""Finding an earlier table's rows in a later one by their order, where their inputs do not tell them apart.

Throughout, `old` and `new` hold the key of each row's inputs in the earlier and in the later table.
"""

import math

import numpy as np
import torch

from mtl_mwgrad.tables.splits.rules import UNKNOWN, looked_up

#: So many rows in the same order are taken to be the same rows.
RUN = 32
#: That holds only if the inputs change so often among them.
CHANGES = 8
#: Two tables share their rows if that makes their counts so many times likelier than chance does.
ODDS = 30
#: The odd multiplier of the rolling hash.
_BASE = 0x9E3779B97F4A7C15


def aligned_parts(old: np.ndarray, old_parts: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each new row's part, and whether its place has told that. A row that may be any of several gets their lowest."""
    parts = np.full(len(new), UNKNOWN, np.int8)
    is_placed = np.zeros(len(new), bool)
    # Inputs that only one table has are set aside, so that a filter on an input leaves the order as it was.
    in_old = np.isin(old, new)
    in_new = np.isin(new, old)
    if in_new.any():
        shared_parts, is_shared_placed = _aligned(old[in_old], old_parts[in_old], new[in_new], bool(in_old.all()))
        parts[in_new] = shared_parts
        is_placed[in_new] = is_shared_placed
    return parts, is_placed


def start_of(old: np.ndarray, new: np.ndarray) -> int | None:
    """The place from which `new` has all of `old` in one piece, if there is one."""
    if not 0 < len(old) <= len(new):
        return None
    for start in np.flatnonzero(_run_keys(new, len(old)) == _run_keys(old, len(old))):
        if np.array_equal(new[start : start + len(old)], old):
            return int(start)
    return None


def counts(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each key that either table has, how often `old` has it and how often `new` does."""
    keys, codes = np.unique(np.concatenate([old, new]), return_inverse=True)
    return np.bincount(codes[: len(old)], minlength=len(keys)), np.bincount(codes[len(old) :], minlength=len(keys))


def _aligned(old: np.ndarray, old_parts: np.ndarray, new: np.ndarray, is_whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """As `aligned_parts`, for tables that have the same keys. `is_whole` says that no row of `old` was set aside."""
    parts = np.full(len(new), UNKNOWN, np.int8)
    is_found = np.zeros(len(old), bool)
    is_placed = np.zeros(len(new), bool)
    # A table may have been turned over, to have its newest rows first.
    for order in (np.arange(len(old))[::-1], np.arange(len(old))):
        old_starts, new_starts = _shared_runs(old[order], new)
        for step in range(RUN):
            parts[new_starts + step] = np.minimum(parts[new_starts + step], old_parts[order[old_starts + step]])
            is_found[order[old_starts + step]] = True
            is_placed[new_starts + step] = True
    # What remains of a table that has lost rows may be so short that it is found in one piece by chance.
    is_telling = is_whole or len(old) >= RUN
    for direction in (-1, 1):
        start = start_of(old[::direction], new) if is_telling else None
        if start is not None:
            parts[start : start + len(old)] = old_parts[::direction]
            is_found[:] = True
            is_placed[start : start + len(old)] = True
    if is_found.any() or _is_drawn_from_the_other(old, new):
        parts[~is_placed] = looked_up(new[~is_placed], old[~is_found], old_parts[~is_found])
    return parts, is_placed


def _shared_runs(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts in `old` and in `new` of the runs that both have, and that `old` has only once."""
    if min(len(old), len(new)) < RUN:
        return np.empty(0, int), np.empty(0, int)
    keys, starts, repeats = np.unique(_run_keys(old, RUN), return_index=True, return_counts=True)
    changes = np.append(0, np.cumsum(old[1:] != old[:-1]))
    is_telling = (repeats == 1) & (changes[starts + RUN - 1] - changes[starts] >= CHANGES)
    new_keys = _run_keys(new, RUN)
    places = np.searchsorted(keys, new_keys).clip(max=len(keys) - 1)
    is_shared = (keys[places] == new_keys) & is_telling[places]
    return starts[places[is_shared]], np.flatnonzero(is_shared)


def _run_keys(keys: np.ndarray, length: int) -> np.ndarray:
    """A rolling hash of each `length` keys in a row."""
    powers = np.cumprod(np.full(len(keys), _BASE, np.uint64))
    inverses = np.cumprod(np.full(len(keys) - length + 1, pow(_BASE, -1, 2**64), np.uint64))
    sums = np.append(np.uint64(0), np.cumsum(keys.view(np.uint64) * powers))
    return (sums[length:] - sums[:-length]) * inverses


def _is_drawn_from_the_other(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether the smaller table looks like shuffled rows of the larger, and not like further rows of their source."""
    few, many = sorted(counts(old, new), key=np.sum)
    if (few > many).any():
        return False
    drawn = _log_ways(many, few) - _log_ways(many.sum(), few.sum())
    further = _log_ways(many + few - 1, few) - _log_ways(many.sum() + few.sum() - 1, few.sum())
    return drawn - further > math.log(ODDS)


def _log_ways(total: np.ndarray, chosen: np.ndarray) -> float:
    """The sum of the logarithms of the binomial coefficients."""
    factorials = torch.tensor(np.array([total, chosen, total - chosen]) + 1.0).lgamma()
    return float((factorials[0] - factorials[1] - factorials[2]).sum())
