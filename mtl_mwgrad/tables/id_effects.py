"""What a table's ids stand for: their effects on the targets' signals, and how often they occur.

A held-out or new row gets the effects that all training rows give. A training row must not, since its own label is in
them. So the training rows are cut into folds, and each gets the effects that the other folds give. Further training
keeps the stored effects, and takes a fold's labels out of them only for the rows that they were made from.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np
from torch import Tensor

from mtl_mwgrad.tables.columns.column import Array, Signals
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.keys import combined
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.id_numbers import jumps_between_values, may_be_ids
from mtl_mwgrad.tables.id_regression import LARGEST_LABEL, id_features
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.alignment import aligned_parts
from mtl_mwgrad.tables.splits.row_keys import RowKeys, first_of_each
from mtl_mwgrad.tables.splits.rules import TRAIN

FOLDS = 8
#: An id has at most so many effects, whatever the number of targets and classes.
MOST_SIGNALS = 32
#: Of a large table, the keys of so many training rows are stored, by which it is known again.
WITNESSES = 256


def with_signals(
    schema: Schema, table: Table, train: np.ndarray, copies: np.ndarray, settled: Collection[str]
) -> Schema:
    """Name the signals of the schema's ids. Numbers that act as ids become such, unless their kind is `settled`.

    `copies` has one key for rows that repeat each other, which would otherwise pass for an id's effect.
    """
    rows = np.flatnonzero(train)
    rows = rows[np.unique(copies[rows], return_index=True)[1]]
    signals = _signals(schema, schema.encode_targets(table))
    names = tuple(islice(signals, MOST_SIGNALS))

    def acts_as_ids(column: Number) -> bool:
        values = column.values(table)
        if not may_be_ids(values, train, table.share):
            return False
        return any(jumps_between_values(values[rows], signals[name]()[rows]) for name in names)

    inputs = []
    for column in schema.inputs:
        if isinstance(column, Id):
            column = replace(column, signals=names)
        elif type(column) is Number and not column.unit and column.name not in settled and acts_as_ids(column):
            column = Id(column.name, beside=column, signals=names)
        inputs.append(column)
    return replace(schema, inputs=tuple(inputs))


def fill_in(
    schema: Schema,
    cells: np.ndarray,
    targets: Mapping[str, Tensor],
    ids: Mapping[str, np.ndarray],
    train: np.ndarray,
    keys: RowKeys,
    time_column: str | None,
) -> Schema:
    """Write the features of the ids into the encoded `cells`, and return the schema that knows the effects.

    Args:
        cells: (rows, slots), which is changed in place.
        targets: Each target's encoded labels.
        ids: For each column of ids, the key of each row's id.
        train: A mask of the training rows.
        keys: What the split knows the rows by.
        time_column: The column that the table is split by, if that is a time.
    """
    columns = [column for column in schema.inputs if isinstance(column, Id)]
    place_of = {slot.name: place for place, (_, slot) in enumerate(schema.slots)}
    slot_places = [[place_of[slot.name] for slot in column.own_slots()] for column in columns]
    signals = _signals(schema, targets)
    rows = np.flatnonzero(train)

    is_first_table = columns[0].features is None
    if is_first_table:
        columns = _fitted(columns, ids, signals, rows, keys)
        held_out = np.flatnonzero(~train)
        for column, places in zip(columns, slot_places, strict=True):
            cells[held_out[:, None], places] = column.features_of(ids[column.name][held_out])
        fitted = {column.name: column for column in columns}
        schema = replace(schema, inputs=tuple(fitted.get(column.name, column) for column in schema.inputs))
    else:
        rows = _rows_behind_the_effects(columns, ids, rows, keys)
    if not len(rows):
        return schema

    folded = _FoldedRows(columns, ids, rows, _folds(keys, rows, time_column))
    for index, name in enumerate([*columns[0].signals, None]):  # The last feature is the count, which has no signal.
        if name is not None and name not in signals:  # This table lacks a target that the first one had.
            continue
        signal = None if name is None else signals[name]()[rows]
        features = folded.from_other_folds(signal) if is_first_table else folded.for_further_training(signal, index)
        if features is not None:
            for places, of_column in zip(slot_places, features, strict=True):
                cells[rows, places[index]] = of_column
    return schema


class _FoldedRows:
    """The training rows whose labels are in the effects, and the features that they get instead.

    Each method takes one `signal` of these rows, or None for the ids' counts, and `index` is that feature's place among
    an id's features. Features are returned as (columns, rows).
    """

    def __init__(self, columns: list[Id], ids: Mapping[str, np.ndarray], rows: np.ndarray, folds: np.ndarray) -> None:
        self.columns = columns
        self.codes = [column.places(ids[column.name][rows]).astype(np.int32) for column in columns]
        self.sizes = [len(column.feature(0)) for column in columns]
        self.folds = folds

    def from_other_folds(self, signal: np.ndarray | None) -> np.ndarray:
        features = np.empty((len(self.columns), len(self.folds)), np.float16)
        for fold in range(FOLDS):
            is_in_fold = self.folds == fold
            learnt = id_features(self.codes, self.sizes, signal, ~is_in_fold).values
            for place, codes in enumerate(self.codes):
                features[place, is_in_fold] = learnt[place][codes[is_in_fold]]
        return features

    def for_further_training(self, signal: np.ndarray | None, index: int) -> np.ndarray | None:
        """None if the rows may keep the stored feature, since these labels are not in it."""
        if self._give_the_stored_feature(signal, index):
            return self.from_other_folds(signal)
        if signal is None or not self._may_have_made_the_effects(signal, index):
            return None
        if self.columns[0].counts is None:  # Without the counts, nothing can be taken out of the stored effects.
            return self.from_other_folds(signal)
        return self._stored_without_own_fold(signal, index)

    def _give_the_stored_feature(self, signal: np.ndarray | None, index: int) -> bool:
        """This is so for the model's own table."""
        every_row = np.ones(len(self.folds), bool)
        learnt = id_features(self.codes, self.sizes, signal, every_row).values
        stored = [column.feature(index) for column in self.columns]
        return all(np.allclose(now, then, rtol=0.01, atol=0.01) for now, then in zip(learnt, stored, strict=True))

    def _may_have_made_the_effects(self, signal: np.ndarray, index: int) -> bool:
        """False for labels that have been replaced: they are in other units, or go against the stored effects."""
        is_known = ~np.isnan(signal)
        if not is_known.any():
            return False
        labels = signal[is_known]
        if self.columns[0].fits is None:  # Without the units of the effects, only their direction can be compared.
            features = self._stored_features(index).sum(0)[is_known]
            return bool((features * (labels - labels.mean())).sum() > 0)
        fit = self.columns[0].fit(index)
        standardised = (labels - fit.mean) / fit.deviation
        effects = self._stored_effects(index).sum(0)[is_known]
        has_same_units = (standardised**2).mean() < LARGEST_LABEL**2
        return bool(has_same_units and (standardised * effects).sum() > np.square(effects).sum() / 4)

    def _stored_without_own_fold(self, signal: np.ndarray, index: int) -> np.ndarray:
        """Each row's stored effect, less what the rows of its fold have put into it."""
        fits = [column.fit(index) for column in self.columns]
        all_effects = self._stored_effects(index)
        is_known = ~np.isnan(signal)
        standardised = ((signal - fits[0].mean) / fits[0].deviation).clip(-LARGEST_LABEL, LARGEST_LABEL)
        residuals = standardised - all_effects.sum(0)
        features = []
        for column, codes, fit, effects in zip(self.columns, self.codes, fits, all_effects, strict=True):
            assert column.counts is not None
            id_and_fold = codes.astype(np.int64) * FOLDS + self.folds
            rows_in_fold = np.bincount(id_and_fold, is_known)[id_and_fold]
            sum_in_fold = np.bincount(id_and_fold, np.where(is_known, residuals + effects, 0))[id_and_fold]
            rows_in_all = column.counts.values[codes] * fit.labelled
            sum_in_all = effects * (rows_in_all + fit.shrinkage)
            rest = (sum_in_all - sum_in_fold) / (np.maximum(rows_in_all - rows_in_fold, 0) + fit.shrinkage)
            features.append(np.where(rows_in_all > rows_in_fold, rest / fit.spread, 0))
        return np.stack(features)

    def _stored_features(self, index: int) -> np.ndarray:
        return np.stack([column.feature(index)[codes] for column, codes in zip(self.columns, self.codes, strict=True)])

    def _stored_effects(self, index: int) -> np.ndarray:
        """The stored features in standard deviations of their signal."""
        spreads = np.array([column.fit(index).spread for column in self.columns])
        return self._stored_features(index) * spreads[:, None]


def _fitted(
    columns: list[Id], ids: Mapping[str, np.ndarray], signals: Signals, rows: np.ndarray, keys: RowKeys
) -> list[Id]:
    """The `columns` with the features that all the training `rows` give."""
    known_ids = []
    codes = []
    for column in columns:
        distinct, inverse = np.unique(ids[column.name][rows], return_inverse=True)
        known_ids.append(distinct)
        codes.append(inverse.astype(np.int32))  # All columns' codes are in memory at once.
    sizes = [len(distinct) + 1 for distinct in known_ids]  # The last place is for new ids.
    every_row = np.ones(len(rows), bool)
    effects = [id_features(codes, sizes, signals[name]()[rows], every_row) for name in columns[0].signals]
    frequencies = id_features(codes, sizes, None, every_row)
    witnesses = keys.inputs[rows].view(np.int64)
    if not keys.is_listed:
        witnesses = np.unique(witnesses)[:WITNESSES].copy()

    fitted = []
    for place, column in enumerate(columns):
        features = np.stack([feature.values[place] for feature in (*effects, frequencies)], 1)
        counts = np.bincount(codes[place], minlength=sizes[place])
        fitted.append(
            replace(
                column,
                keys=Array(known_ids[place]),
                features=Array(features.astype(np.float16)),
                witnesses=Array(witnesses) if place == 0 else None,
                counts=Array(counts.astype(np.int32)) if keys.is_listed else None,
                fits=Array(np.array([effect.fits[place] for effect in effects], np.float32)),
            )
        )
    return fitted


def _rows_behind_the_effects(
    columns: list[Id], ids: Mapping[str, np.ndarray], rows: np.ndarray, keys: RowKeys
) -> np.ndarray:
    """Those of the `rows` whose labels may be in the stored effects."""
    assert columns[0].witnesses is not None
    witnesses = columns[0].witnesses.values
    inputs = keys.inputs[rows].view(np.int64)
    if columns[0].counts is None:
        # The witnesses are only a sample. If one of them is here, any row whose ids are all known may be such a row.
        if not np.isin(inputs, witnesses).any():
            return rows[:0]
        is_known = [np.isin(ids[column.name][rows], column.keys.values) for column in columns if column.keys]
        return rows[np.all(is_known, 0)]
    if not keys.copies_are_natural:
        return rows[np.isin(inputs, witnesses)]
    # Different rows have equal inputs here, so they are told apart by their order.
    is_behind = aligned_parts(witnesses, np.full(len(witnesses), TRAIN), inputs)[0] == TRAIN
    twins = keys.twins
    if twins is not None:
        is_behind = np.isin(twins[rows], twins[rows][is_behind])
    return rows[is_behind]


def _folds(keys: RowKeys, rows: np.ndarray, time_column: str | None) -> np.ndarray:
    """Each row's fold. They are cut as the split is, so that ids are as often new to a fold as to the held-out rows."""
    if time_column is None:
        folds = (combined([keys.units[rows]], len(rows)) % FOLDS).astype(np.int8)
    else:
        times = keys.by["time", time_column][rows]
        folds = np.searchsorted(np.quantile(times, np.arange(1, FOLDS) / FOLDS), times).astype(np.int8)
    if time_column is None and keys.groups is None:
        return folds
    return folds[first_of_each(keys.copies[rows])]  # A row's copy may lie in another group or period.


def _signals(schema: Schema, targets: Mapping[str, Tensor]) -> Signals:
    """All targets' signals. The targets take turns, so that each has some among the first."""
    per_target = [
        column.signals(targets[column.name].numpy()).items() for column in schema.targets if column.name in targets
    ]
    signals: dict[str, Callable[[], np.ndarray]] = {}
    for turn in zip_longest(*per_target):
        signals.update(filter(None, turn))
    return signals
