"""What ids stand for: their effects on the targets, as a ridge regression on all columns of ids finds them.

A training row gets the effects that the other folds give, so its own label is never among its inputs. Further
training keeps the effects, and only takes a fold's labels out of them for the rows that they were made from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mtl_mwgrad.tables.columns.column import Array, InputColumn, Signals
from mtl_mwgrad.tables.columns.id import Id, recur
from mtl_mwgrad.tables.columns.keys import combined
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.alignment import aligned_parts
from mtl_mwgrad.tables.splits.record import is_listed
from mtl_mwgrad.tables.splits.row_keys import RowKeys, first_of_each
from mtl_mwgrad.tables.splits.rules import TRAIN

FOLDS, SWEEPS, MOST_SIGNALS, WITNESSES = 8, 3, 32, 256
#: Effects are scaled to a spread of one, but those below this share of their signal's spread stay small.
SMALLEST_SPREAD = 0.1
#: Whole numbers are ids too if neighbours differ by this share of what any two do, by so many standard errors.
ROUGHNESS, CERTAINTY = 0.5, 6
#: A network learns fewer values one by one, and in fewer rows a few runs of alike rows would pass for ids.
FEWEST_VALUES, FEWEST_ROWS = 20, 500
#: The shrinkage of a column whose ids do not differ.
NO_EFFECT = 1e30


class Fit(NamedTuple):
    """How one column's effects on one signal came about."""

    mean: float = 0.0  # of the signal
    deviation: float = 1.0
    labelled: float = 0.0  # the share of the rows that have the signal
    shrinkage: float = NO_EFFECT  # as if each id had so many more rows, all at the mean
    spread: float = 1.0  # that the effects were divided by


class Features(NamedTuple):
    """Per column."""

    values: list[np.ndarray]
    fits: list[Fit]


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
    """Write the features of the `ids` into the encoded `cells`, and return the schema that knows the effects."""
    columns = [column for column in schema.inputs if isinstance(column, Id)]
    place = {slot.name: at for at, (_, slot) in enumerate(schema.slots)}
    places = [[place[slot.name] for slot in column.own_slots()] for column in columns]
    signals = _signals(schema, targets)
    rows = np.flatnonzero(train)
    is_new = columns[0].features is None
    if is_new:
        columns = _fitted(columns, ids, signals, rows, keys)
        for column, own_places in zip(columns, places, strict=True):
            cells[np.flatnonzero(~train)[:, None], own_places] = column.features_of(ids[column.name][~train])
        schema = replace(schema, inputs=tuple({c.name: c for c in (*schema.inputs, *columns)}.values()))
    else:
        rows = _sources(columns, ids, rows, keys)
    if not len(rows):
        return schema

    codes = [column.places(ids[column.name][rows]).astype(np.int32) for column in columns]
    folds = _folds(keys, rows, time_column)
    for index, name in enumerate([*columns[0].signals, None]):
        if name is not None and name not in signals:  # a target of an earlier table
            continue
        signal = None if name is None else signals[name]()[rows]
        if is_new or _give_the_stored(columns, codes, signal, index):
            features = _out_of_fold(columns, codes, signal, folds)
        elif signal is None or not _may_have_made(columns, codes, signal, index):
            continue
        elif columns[0].counts is None:  # nothing can be taken out of the stored effects
            features = _out_of_fold(columns, codes, signal, folds)
        else:
            features = _without_own_fold(columns, codes, signal, index, folds)
        for own_places, own in zip(places, features, strict=True):
            cells[rows, own_places[index]] = own
    return schema


def _fitted(
    columns: list[Id], ids: Mapping[str, np.ndarray], signals: Signals, rows: np.ndarray, keys: RowKeys
) -> list[Id]:
    distinct, codes = zip(*(_numbered(ids[column.name][rows]) for column in columns), strict=True)
    sizes = [len(own) + 1 for own in distinct]
    every_row = np.ones(len(rows), bool)
    learnt = [_features(codes, sizes, signals[name]()[rows], every_row) for name in columns[0].signals]
    count_features = _features(codes, sizes, None, every_row).values
    witnesses = keys.inputs[rows].view(np.int64)
    if not is_listed(keys):
        witnesses = np.unique(witnesses)[:WITNESSES].copy()
    fitted = []
    for at, column in enumerate(columns):
        table = np.stack([*(each.values[at] for each in learnt), count_features[at]], 1).astype(np.float16)
        fitted.append(
            replace(
                column,
                keys=Array(distinct[at]),
                features=Array(table),
                witnesses=Array(witnesses) if at == 0 else None,
                counts=Array(np.bincount(codes[at], minlength=sizes[at]).astype(np.int32)) if is_listed(keys) else None,
                fits=Array(np.array([each.fits[at] for each in learnt], np.float32)),
            )
        )
    return fitted


def _sources(columns: list[Id], ids: Mapping[str, np.ndarray], rows: np.ndarray, keys: RowKeys) -> np.ndarray:
    """Those of the `rows` whose labels may be in the stored effects."""
    assert columns[0].witnesses is not None
    witnesses = columns[0].witnesses.values
    inputs = keys.inputs[rows].view(np.int64)
    if columns[0].counts is None:  # the witnesses are a sample, so any row may be one whose ids are all known
        is_known = np.all([np.isin(ids[c.name][rows], c.keys.values) for c in columns if c.keys], 0)
        return rows[is_known] if np.isin(inputs, witnesses).any() else rows[:0]
    if not keys.copies_are_natural:
        return rows[np.isin(inputs, witnesses)]
    is_source = aligned_parts(witnesses, np.full(len(witnesses), TRAIN), inputs)[0] == TRAIN
    if (twins := keys.twins) is not None:
        is_source = np.isin(twins[rows], twins[rows][is_source])
    return rows[is_source]


def _give_the_stored(columns: list[Id], codes: list[np.ndarray], signal: np.ndarray | None, index: int) -> bool:
    """Whether the rows give the stored features again, as the model's own table does."""
    sizes = [len(column.feature(index)) for column in columns]
    again = _features(codes, sizes, signal, np.ones(len(codes[0]), bool)).values
    return all(np.allclose(own, c.feature(index), rtol=0.01, atol=0.01) for own, c in zip(again, columns, strict=True))


def _may_have_made(columns: list[Id], codes: list[np.ndarray], signal: np.ndarray, index: int) -> bool:
    """False for labels that have been replaced: they are in other units, or go against the stored effects."""
    is_known = ~np.isnan(signal)
    if not is_known.any():
        return False
    if columns[0].fits is None:
        stored = sum(column.feature(index)[own[is_known]] for column, own in zip(columns, codes, strict=True))
        return bool((stored * (signal[is_known] - signal[is_known].mean())).sum() > 0)
    fits = [Fit(*column.fit(index)) for column in columns]
    values = (signal[is_known] - fits[0].mean) / fits[0].deviation
    effects = sum(
        c.feature(index)[own[is_known]] * fit.spread for c, own, fit in zip(columns, codes, fits, strict=True)
    )
    return bool((values**2).mean() < 5**2 and (values * effects).sum() > np.square(effects).sum() / 4)


def _out_of_fold(
    columns: list[Id], codes: list[np.ndarray], signal: np.ndarray | None, folds: np.ndarray
) -> np.ndarray:
    """(columns, rows), from the other folds of these rows alone."""
    sizes = [len(column.feature(0)) for column in columns]
    features = np.empty((len(columns), len(folds)), np.float16)
    for fold in range(FOLDS):
        is_held_out = folds == fold
        of_ids = _features(codes, sizes, signal, ~is_held_out).values
        for own, own_of_ids, own_codes in zip(features, of_ids, codes, strict=True):
            own[is_held_out] = own_of_ids[own_codes[is_held_out]]
    return features


def _without_own_fold(
    columns: list[Id], codes: list[np.ndarray], signal: np.ndarray, index: int, folds: np.ndarray
) -> np.ndarray:
    """(columns, rows): each row's stored effect less what the rows of its fold have put into it."""
    fits = [Fit(*column.fit(index)) for column in columns]
    effects = [c.feature(index)[own] * fit.spread for c, own, fit in zip(columns, codes, fits, strict=True)]
    is_known = ~np.isnan(signal)
    residuals = ((signal - fits[0].mean) / fits[0].deviation).clip(-5, 5) - sum(effects)
    features = []
    for column, own_codes, fit, own in zip(columns, codes, fits, effects, strict=True):
        assert column.counts is not None
        cells = own_codes.astype(np.int64) * FOLDS + folds
        in_fold = np.bincount(cells, is_known)[cells]
        of_fold = np.bincount(cells, np.where(is_known, residuals + own, 0))[cells]
        in_all = column.counts.values[own_codes] * fit.labelled
        left = (own * (in_all + fit.shrinkage) - of_fold) / (np.maximum(in_all - in_fold, 0) + fit.shrinkage)
        features.append(np.where(in_all > in_fold, left / fit.spread, 0))
    return np.stack(features)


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
) -> Features:
    """Each id's standardised effect on the `signal` in the `used` rows, or without one its count."""
    used = used if signal is None else used & ~np.isnan(signal)
    codes = [own[used] for own in codes]
    counts = [np.bincount(own, minlength=size) for own, size in zip(codes, sizes, strict=True)]
    if not used.any():
        return Features(counts, [Fit()] * len(counts))
    if signal is None:
        logs = [np.log1p(own) - own @ np.log1p(own) / own.sum() for own in counts]
        return Features([own / max(_spread(own, n), 1.0) for own, n in zip(logs, counts, strict=True)], [])
    labels = signal[used].astype(np.float64)
    fit = Fit(labels.mean(), labels.std() or 1, used.mean())
    effects, shrinkages = _effects(codes, counts, (labels - fit.mean) / fit.deviation)
    fits = [
        fit._replace(shrinkage=shrinkage, spread=max(_spread(own, n), SMALLEST_SPREAD))
        for own, n, shrinkage in zip(effects, counts, shrinkages, strict=True)
    ]
    return Features([own / own_fit.spread for own, own_fit in zip(effects, fits, strict=True)], fits)


def _spread(values: np.ndarray, counts: np.ndarray) -> float:
    return float((counts @ values**2 / counts.sum()) ** 0.5)


def _effects(
    codes: Sequence[np.ndarray], counts: Sequence[np.ndarray], signal: np.ndarray
) -> tuple[list[np.ndarray], list[float]]:
    """By backfitting. A rare id is shrunk as far as the spread between the ids and within them suggests."""
    residuals = signal.clip(-5, 5)
    effects = [np.zeros(len(own)) for own in counts]
    shrinkages = [NO_EFFECT] * len(codes)
    for place in [*range(len(codes))] * (SWEEPS if len(codes) > 1 else 1):
        residuals += effects[place][codes[place]]
        residuals -= residuals.mean()
        sums = np.bincount(codes[place], residuals, len(counts[place]))
        within, between = _variances(counts[place], sums, residuals @ residuals)
        effects[place] = sums * between / (counts[place] * between + within)
        shrinkages[place] = within / between if between else NO_EFFECT
        residuals -= effects[place][codes[place]]
    return effects, shrinkages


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
