"""Finding inputs that give a target away, such as a near copy of it, or the row number in a file sorted by it."""

import logging
from collections.abc import Iterator

import numpy as np

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema

log = logging.getLogger(__name__)

#: A leak alone removes this share of the mistakes of guessing the commonest class, or of the variance of the ranks.
CLASS_SHARE, RANK_SHARE = 0.95, 0.99
#: With fewer labels that differ from the commonest, one of many inputs could match them by chance.
FEWEST_LABELS = 20
_ROWS, _CANDIDATES = 2000, 3


def warn_of_leaks(table: Table, schema: Schema, train: np.ndarray) -> None:
    """`train` is a mask over the rows."""
    if leaks := [f"{name} gives {target}" for name, target in find_leaks(table, schema, train)]:
        log.warning(
            "An input alone gives a target away in the training rows: %s. If it is not known at the time of "
            "prediction, or only reflects the order of the rows, list it in `ignore`.",
            listed(leaks, 5),
        )


def find_leaks(table: Table, schema: Schema, train: np.ndarray) -> Iterator[tuple[str, str]]:
    """Pairs of an input and a target. One product of matrices finds each target's likeliest inputs, which are tried."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(train))[:_ROWS]
    numbers = {c.name: c.times(table)[rows] for c in schema.inputs if isinstance(c, Number | Date)}
    categories = {c.name: table.categories(c.name).codes[rows] for c in schema.inputs if isinstance(c, Category)}
    labels = {c.name: c.cells.values(table)[rows] for c in schema.targets if isinstance(c, NumberTarget)}
    classes = {c.name: c.encode(table).numpy()[rows] for c in schema.targets if isinstance(c, ClassTarget)}
    labels |= {name: np.where(codes < 0, np.nan, codes) for name, codes in classes.items()}
    signals = {name: _signals(values, name in classes) for name, values in labels.items()}

    for inputs, are_categories in ((numbers, False), (categories, True)):
        if not inputs or not labels:
            continue
        names = list(inputs)
        features = np.stack([_signals(inputs[name], are_categories)[0] for name in names])
        strengths = np.abs(np.concatenate(list(signals.values())) @ features.T)
        per_target = np.split(strengths, np.cumsum([len(each) for each in signals.values()])[:-1])
        for (target, values), strength in zip(labels.items(), per_target, strict=True):
            for place in (-strength.max(0)).argsort()[:_CANDIDATES]:
                if _gives_away(inputs[names[place]], are_categories, values, target in classes):
                    yield names[place], target


def _signals(values: np.ndarray, are_codes: bool) -> np.ndarray:
    """(signals, rows): the ranks, or an indicator for each common code. Their products are correlations."""
    known = ~np.isnan(values)
    signals = np.zeros((1, len(values)), np.float32)
    if known.any():
        distinct, counts = np.unique(values[known], return_counts=True)
        commonest = distinct[(-counts).argsort()[: min(10, max(1, len(distinct) - 1))]]
        raw = values[known] == commonest[:, None] if are_codes else _ranks(values[known])[None]
        signals = np.zeros((len(raw), len(values)), np.float32)
        signals[:, known] = raw - raw.mean(1, keepdims=True)
    return signals / np.linalg.norm(signals, axis=1, keepdims=True).clip(min=1e-9)


def _gives_away(inputs: np.ndarray, are_categories: bool, labels: np.ndarray, are_classes: bool) -> bool:
    known = ~np.isnan(inputs) & ~np.isnan(labels)
    _, groups, sizes = np.unique(inputs[known], return_inverse=True, return_counts=True)
    _, levels, counts = np.unique(labels[known], return_inverse=True, return_counts=True)
    uncommon = known.sum() - counts.max(initial=0)
    if uncommon < FEWEST_LABELS:
        return False
    if not are_classes:
        ranks = _ranks(levels)
        error = _error_by_category(groups, ranks) if are_categories else _error_by_order(groups, ranks)
        return bool(error <= (1 - RANK_SHARE) * ranks.var())
    if are_categories:  # a category with one row proves nothing, so it counts as a mistake
        mistakes = _mistakes_by_category(groups, levels) + (sizes == 1).sum()
    else:
        mistakes = _mistakes_by_order(groups, levels)
    return bool(mistakes <= (1 - CLASS_SHARE) * uncommon)


def _error_by_order(groups: np.ndarray, ranks: np.ndarray) -> float:
    """The mean squared error of handing out the `ranks` in the order of the `groups`, up or down."""
    sizes, errors = np.bincount(groups), []
    for ordered in (np.sort(ranks), np.sort(ranks)[::-1]):
        guesses = np.bincount(np.sort(groups), ordered) / sizes
        errors.append(np.mean((guesses[groups] - ranks) ** 2))
    return float(min(errors))


def _error_by_category(groups: np.ndarray, ranks: np.ndarray) -> float:
    """The mean squared error of guessing each rank from the other rows of its group."""
    others, sums = np.bincount(groups)[groups] - 1, np.bincount(groups, ranks)[groups] - ranks
    return float(np.mean((np.where(others > 0, sums / others.clip(min=1), ranks.mean()) - ranks) ** 2))


def _mistakes_by_order(groups: np.ndarray, classes: np.ndarray) -> int:
    """Of giving each class one stretch of the ordered `groups`."""
    counts = np.bincount(classes)
    order = (np.bincount(classes, groups) / counts).argsort()
    guesses = order[np.searchsorted(counts[order].cumsum(), _ranks(groups))]
    return int((guesses != classes).sum())


def _mistakes_by_category(groups: np.ndarray, classes: np.ndarray) -> int:
    """Of guessing each group's commonest class."""
    pairs, counts = np.unique(groups * (classes.max() + 1) + classes, return_counts=True)
    commonest = np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(commonest, pairs // (classes.max() + 1), counts)
    return int(len(classes) - commonest.sum())


def _ranks(values: np.ndarray) -> np.ndarray:
    """Equal values share the mean of their ranks."""
    _, levels, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[levels]
