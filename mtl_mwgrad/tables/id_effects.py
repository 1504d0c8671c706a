"""What ids stand for: their effects on the targets, as a ridge regression on all columns of ids finds them.

A training row gets the effects that the other folds give, so its own label is never among its inputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest

import numpy as np
from torch import Tensor

from mtl_mwgrad.tables.columns.column import Array, InputColumn, Signals
from mtl_mwgrad.tables.columns.id import Id, recur
from mtl_mwgrad.tables.columns.keys import combined
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.row_keys import RowKeys, first_of_each

FOLDS, SWEEPS, MOST_SIGNALS, WITNESSES = 8, 3, 32, 256
#: Effects are scaled to a spread of one, but those below this share of their signal's spread stay small.
SMALLEST_SPREAD = 0.1
#: Whole numbers are ids too if neighbours differ by this share of what any two do, by so many standard errors.
ROUGHNESS, CERTAINTY = 0.5, 6
#: A network learns fewer values one by one, and in fewer rows a few runs of alike rows would pass for ids.
FEWEST_VALUES, FEWEST_ROWS = 20, 500


def with_signals(schema: Schema, table: Table, train: np.ndarray, copies: np.ndarray, settled: set[str]) -> Schema:
    """Name the signals of the schema's ids. Numbers that act as ids become such, unless their kind is `settled`.

    `copies` has one key for rows that repeat each other, which would pass for an id's effect.
    """
    rows = np.flatnonzero(train)
    rows = rows[np.unique(copies[rows], return_index=True)[1]]
    signals = _signals(schema, schema.encode_targets(table))
    names = tuple(islice(signals, MOST_SIGNALS))

    def changed(column: InputColumn) -> InputColumn:
        may_change = type(column) is Number and column.name not in settled and not column.unit
        if may_change and _may_be_ids(values := column.times(table), train, table.share):
            is_rough = any(_is_rough(values[rows], signals[name]()[rows]) for name in names)
            column = Id(column.name, beside=column) if is_rough else column
        return replace(column, signals=names) if isinstance(column, Id) else column

    return replace(schema, inputs=tuple(map(changed, schema.inputs)))


def fill_in(
    schema: Schema,
    cells: np.ndarray,
    targets: Mapping[str, Tensor],
    ids: Mapping[str, np.ndarray],
    train: np.ndarray,
    keys: RowKeys,
    time_column: str | None,
) -> Schema:
    """Write the features of the `ids` into the encoded `cells`, and return the schema that knows the effects.

    Effects that the schema has already stay. They serve the training rows too, unless they were made from those.
    """
    columns = [column for column in schema.inputs if isinstance(column, Id)]
    rows, known = np.flatnonzero(train), columns[0].witnesses
    row_keys = keys.inputs[rows].view(np.int64)
    if known and not np.isin(row_keys, known.values).any():
        return schema
    distinct, codes = zip(*(_numbered(ids[column.name][rows]) for column in columns), strict=True)
    folds, sizes = _folds(keys, rows, time_column), [len(own) + 1 for own in distinct]
    place = {slot.name: at for at, (_, slot) in enumerate(schema.slots)}
    signals, learnt = _signals(schema, targets), []

    for index, name in enumerate([*columns[0].signals, None]):
        if name is not None and name not in signals:  # a target of an earlier table
            continue
        signal = None if name is None else signals[name]()[rows]
        out_of_fold = np.empty((len(columns), len(rows)), np.float16)
        for fold in range(FOLDS):
            is_held_out = folds == fold
            features = _features(codes, sizes, signal, ~is_held_out)
            for own, of_ids, own_codes in zip(out_of_fold, features, codes, strict=True):
                own[is_held_out] = of_ids[own_codes[is_held_out]]
        for column, own in zip(columns, out_of_fold, strict=True):
            cells[rows, place[column.own_slots()[index].name]] = own
        learnt += [] if known else [_features(codes, sizes, signal, np.ones(len(rows), bool))]
    if known:
        return schema

    witnesses, others, fitted = Array(np.sort(row_keys)[:WITNESSES].copy()), np.flatnonzero(~train), {}
    for column, own_keys, *features in zip(columns, distinct, *learnt, strict=True):
        table = np.stack(features, 1).astype(np.float16)
        fitted[column.name] = column = replace(column, keys=Array(own_keys), features=Array(table), witnesses=witnesses)
        places = [place[slot.name] for slot in column.own_slots()]
        cells[others[:, None], places] = table[column.places(ids[column.name][others])]
    return replace(schema, inputs=tuple(fitted.get(column.name, column) for column in schema.inputs))


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, codes = np.unique(keys, return_inverse=True)
    return distinct, codes.astype(np.int32)  # all columns' codes are in memory at once


def _folds(keys: RowKeys, rows: np.ndarray, time_column: str | None) -> np.ndarray:
    """They are cut as the split is, so that an id is about as often new to a fold as to the held-out rows."""
    if time_column is None:
        folds = (combined([keys.units[rows]], len(rows)) % FOLDS).astype(np.int8)
    else:
        times = keys.by["time", time_column][rows]
        folds = np.searchsorted(np.quantile(times, np.arange(1, FOLDS) / FOLDS), times).astype(np.int8)
    if time_column is None and keys.groups is None:
        return folds
    return folds[first_of_each(keys.copies[rows])]  # a copy may lie in another group or period


def _signals(schema: Schema, targets: Mapping[str, Tensor]) -> Signals:
    """The targets take turns, so that each has some of the first."""
    each = [column.signals(targets[column.name].numpy()).items() for column in schema.targets if column.name in targets]
    return dict(filter(None, chain.from_iterable(zip_longest(*each))))


def _features(
    codes: Sequence[np.ndarray], sizes: Sequence[int], signal: np.ndarray | None, used: np.ndarray
) -> list[np.ndarray]:
    """Per column, each id's standardised effect on the `signal` in the `used` rows, or without one its count."""
    used = used if signal is None else used & ~np.isnan(signal)
    codes = [own[used] for own in codes]
    counts = [np.bincount(own, minlength=size) for own, size in zip(codes, sizes, strict=True)]
    if not used.any():
        return counts
    if signal is None:
        values, smallest = [np.log1p(own) - own @ np.log1p(own) / own.sum() for own in counts], 1.0
    else:
        values, smallest = _effects(codes, counts, signal[used].astype(np.float64)), SMALLEST_SPREAD
    return [own / max((n @ own**2 / n.sum()) ** 0.5, smallest) for own, n in zip(values, counts, strict=True)]


def _effects(codes: Sequence[np.ndarray], counts: Sequence[np.ndarray], signal: np.ndarray) -> list[np.ndarray]:
    """By backfitting. A rare id is shrunk as far as the spread between the ids and within them suggests."""
    residuals = ((signal - signal.mean()) / (signal.std() or 1)).clip(-5, 5)
    effects = [np.zeros(len(own)) for own in counts]
    for place in [*range(len(codes))] * (SWEEPS if len(codes) > 1 else 1):
        residuals += effects[place][codes[place]]
        residuals -= residuals.mean()
        sums = np.bincount(codes[place], residuals, len(counts[place]))
        within, between = _variances(counts[place], sums, residuals @ residuals)
        effects[place] = sums * between / (counts[place] * between + within)
        residuals -= effects[place][codes[place]]
    return effects


def _variances(counts: np.ndarray, sums: np.ndarray, squares: float) -> tuple[float, float]:
    """Within groups and between them, of centred values, by the analysis of variance."""
    rows, groups, explained = counts.sum(), np.count_nonzero(counts), (sums**2 / counts.clip(min=1)).sum()
    if not 1 < groups < rows:
        return 1.0, 0.0
    within = max((squares - explained) / (rows - groups), 1e-6)
    return within, max((explained - (groups - 1) * within) / (rows - (counts**2).sum() / rows), 0.0)


def _may_be_ids(values: np.ndarray, train: np.ndarray, share: float) -> bool:
    """They are whole and recur. A count of days is of no use as an id if the held-out rows are later."""
    known, others = (part[~np.isnan(part)] for part in (values[train], values[~train]))
    if (known % 1).any() or not recur(known, share):
        return False
    return bool(((others < known.min()) | (others > known.max())).sum() <= len(others) / 2)


def _is_rough(values: np.ndarray, signal: np.ndarray) -> bool:
    """Whether equal values have alike signals, while the next value's is no more alike than any other's."""
    known = ~np.isnan(values) & ~np.isnan(signal)
    _, codes, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if len(codes) < FEWEST_ROWS or (counts - 1).clip(max=10).sum() <= 10 * FEWEST_VALUES:  # a rare value counts less
        return False
    centred = signal[known].astype(np.float64) - signal[known].mean()
    sums = np.bincount(codes, centred)
    within, between = _variances(counts, sums, centred @ centred)
    noise = 1 / counts[1:] + 1 / counts[:-1]
    steps = np.diff(sums / counts) ** 2 / noise
    chance = (3 / len(counts) + 2 / (len(codes) - len(counts))) ** 0.5
    is_certain = np.minimum(steps / within, 9).mean() > 1 + CERTAINTY * chance  # capped, against outliers
    return bool(is_certain and between and (steps - within).sum() / (2 / noise).sum() > ROUGHNESS * between)
