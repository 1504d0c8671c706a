"""Finding inputs that give a target away, such as a near copy of it, or the row number in a file sorted by it."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema

#: An input gives classes away if it alone removes this share of the mistakes of guessing the commonest class.
CLASS_SHARE = 0.95
#: It gives numbers away if it alone explains this share of the variance of their ranks.
RANK_SHARE = 0.99
#: With fewer labels that differ from the commonest, one of many inputs could match them by chance.
FEWEST_LABELS = 20
_SAMPLED_ROWS = 2000
#: For each target, so many inputs of numbers and so many of categories are tried.
_CANDIDATES = 3


class _Sampled(NamedTuple):
    """An input or a target in the sampled rows. Its values are numbers, or the codes of categories or classes."""

    name: str
    values: np.ndarray
    are_codes: bool


def warn_of_leaks(table: Table, schema: Schema, train: np.ndarray) -> None:
    """`train` is a mask over the rows."""
    leaks = [f"{name} gives {target}" for name, target in find_leaks(table, schema, train)]
    if leaks:
        warnings.warn(
            f"An input alone gives a target away in the training rows: {listed(leaks, 5)}. If it is not known at the "
            "time of prediction, or only reflects the order of the rows, list it in `ignore`.",
            stacklevel=1,
        )


def find_leaks(table: Table, schema: Schema, train: np.ndarray) -> Iterator[tuple[str, str]]:
    """Pairs of an input and the target that it gives away."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(train))[:_SAMPLED_ROWS]
    numbers = []
    categories = []
    for column in schema.inputs:
        if isinstance(column, Number | Date):
            numbers.append(_Sampled(column.name, column.times(table)[rows], are_codes=False))
        elif isinstance(column, Category):
            categories.append(_Sampled(column.name, table.categories(column.name).codes[rows], are_codes=True))
    targets = []
    for target in schema.targets:
        if isinstance(target, NumberTarget):
            targets.append(_Sampled(target.name, target.cells.values(table)[rows], are_codes=False))
        elif isinstance(target, ClassTarget):
            codes = target.encode(table).numpy()[rows]
            targets.append(_Sampled(target.name, np.where(codes < 0, np.nan, codes), are_codes=True))

    for inputs in (numbers, categories):
        for candidate, labels in _likeliest_pairs(inputs, targets):
            if _gives_away(candidate, labels):
                yield candidate.name, labels.name


def _likeliest_pairs(inputs: list[_Sampled], targets: list[_Sampled]) -> Iterator[tuple[_Sampled, _Sampled]]:
    """Each target with the inputs that correlate with it most. To try every pair would be slow on a wide table."""
    if not inputs or not targets:
        return
    of_inputs = np.stack([_unit_vectors(column)[0] for column in inputs])
    of_targets = [_unit_vectors(target) for target in targets]
    correlations = np.abs(np.concatenate(of_targets) @ of_inputs.T)
    ends = np.cumsum([len(vectors) for vectors in of_targets])
    for target, of_target in zip(targets, np.split(correlations, ends[:-1]), strict=True):
        for place in (-of_target.max(0)).argsort()[:_CANDIDATES]:
            yield inputs[place], target


def _unit_vectors(column: _Sampled) -> np.ndarray:
    """(vectors, rows), whose products are correlations: the column's ranks, or an indicator for each common code."""
    is_known = ~np.isnan(column.values)
    if not is_known.any():
        return np.zeros((1, len(is_known)), np.float32)
    known = column.values[is_known]
    if column.are_codes:
        distinct, counts = np.unique(known, return_counts=True)
        commonest = distinct[(-counts).argsort()[: np.clip(len(distinct) - 1, 1, 10)]]
        raw = known == commonest[:, None]
    else:
        raw = _ranks(known)[None]
    vectors = np.zeros((len(raw), len(is_known)), np.float32)
    vectors[:, is_known] = raw - raw.mean(1, keepdims=True)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-9)


def _gives_away(column: _Sampled, target: _Sampled) -> bool:
    """The rows with one value of the input form a group. The groups are numbered in the order of their values."""
    is_known = ~np.isnan(column.values) & ~np.isnan(target.values)
    _, groups, sizes = np.unique(column.values[is_known], return_inverse=True, return_counts=True)
    _, labels, counts = np.unique(target.values[is_known], return_inverse=True, return_counts=True)
    uncommon_labels = is_known.sum() - counts.max(initial=0)
    if uncommon_labels < FEWEST_LABELS:
        return False
    if not target.are_codes:
        ranks = _ranks(labels)
        error = _error_by_category(groups, ranks) if column.are_codes else _error_by_order(groups, ranks)
        return bool(error <= (1 - RANK_SHARE) * ranks.var())
    if column.are_codes:  # A category with one row proves nothing, so it counts as a mistake.
        mistakes = _mistakes_by_category(groups, labels) + (sizes == 1).sum()
    else:
        mistakes = _mistakes_by_order(groups, labels)
    return bool(mistakes <= (1 - CLASS_SHARE) * uncommon_labels)


def _error_by_order(groups: np.ndarray, ranks: np.ndarray) -> float:
    """The mean squared error of handing out the `ranks` in the order of the `groups`, up or down."""
    sizes = np.bincount(groups)
    errors = []
    for ordered in (np.sort(ranks), np.sort(ranks)[::-1]):
        guesses = np.bincount(np.sort(groups), ordered) / sizes
        errors.append(np.mean((guesses[groups] - ranks) ** 2))
    return float(min(errors))


def _error_by_category(groups: np.ndarray, ranks: np.ndarray) -> float:
    """The mean squared error of guessing each rank from the other rows of its group."""
    other_rows = np.bincount(groups)[groups] - 1
    other_ranks = np.bincount(groups, ranks)[groups] - ranks
    guesses = np.where(other_rows > 0, other_ranks / other_rows.clip(min=1), ranks.mean())
    return float(np.mean((guesses - ranks) ** 2))


def _mistakes_by_order(groups: np.ndarray, classes: np.ndarray) -> int:
    """The number of mistakes if each class is given one stretch of the ordered `groups`."""
    counts = np.bincount(classes)
    order = (np.bincount(classes, groups) / counts).argsort()
    guesses = order[np.searchsorted(counts[order].cumsum(), _ranks(groups))]
    return int((guesses != classes).sum())


def _mistakes_by_category(groups: np.ndarray, classes: np.ndarray) -> int:
    """The number of mistakes if each group is given its commonest class."""
    class_count = classes.max() + 1
    pairs, counts = np.unique(groups * class_count + classes, return_counts=True)
    right_guesses = np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(right_guesses, pairs // class_count, counts)
    return int(len(classes) - right_guesses.sum())


def _ranks(values: np.ndarray) -> np.ndarray:
    """Equal values share the mean of their ranks."""
    _, levels, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[levels]
