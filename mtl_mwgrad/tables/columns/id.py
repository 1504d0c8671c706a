"""A column of ids: values that recur and name things, such as users. `id_effects.py` works out what each stands for."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import MANY_CATEGORIES, MOST_CATEGORIES, Category
from mtl_mwgrad.tables.columns.column import Array, InputColumn, NumberSlot, Slot
from mtl_mwgrad.tables.columns.keys import id_keys
from mtl_mwgrad.tables.columns.letter_case import tells_case_apart
from mtl_mwgrad.tables.columns.number import Number, is_called_id
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.columns.text import Text
from mtl_mwgrad.tables.id_regression import Fit
from mtl_mwgrad.tables.reading.unknown_cells import expected_share

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: New users and items come to any log, so only a column in which nearly all are new is taken for respelled.
USUAL_NEW_SHARE = 0.3


@dataclass(frozen=True)
class Id(InputColumn):
    """An id stands for its effect on each signal of the targets, and for how often it occurs.

    Args:
        folds_case: Whether letter case does not tell two ids apart.
        beside: The column of numbers that the cells are read as too, if only their effects showed them to be ids.
        signals: The names of the signals.
        keys: The sorted keys of the ids in training.
        features: (ids + 1, signals + 1): each id's effects, and how often it occurs. The last row is for new ids.
        witnesses: The keys of the inputs of the training rows that the effects were made from, in their order. A large
            table keeps only a few. The first column of ids holds them for all.
        counts: For each id, how many of those training rows have it. A large table keeps none.
        fits: Per signal, the `Fit` of its effects, with which some rows can be taken out of them again.
        new_share: The share of a later table's ids that may be expected to be new.
    """

    kind = "id"
    folds_case: bool = False
    beside: InputColumn | None = None
    signals: tuple[str, ...] = ()
    keys: Array | None = None
    features: Array | None = None
    witnesses: Array | None = None
    counts: Array | None = None
    fits: Array | None = None
    new_share: float = field(default=1.0, compare=False)

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """The column is called an id, or has more words than categories can hold."""
        if not is_called_id(name) and (table.is_typed(name) or len(table.text(name).words) <= MOST_CATEGORIES):
            return False
        if Number.matches(table, name):
            if not is_called_id(name) or not _are_whole(table, name):
                return False
        elif Photo.matches(table, name) or Text.matches(table, name):
            return False
        return not cls(name).identifies_rows(table)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        if name not in choices.declared and len(np.unique(id_keys(table, name))) <= MANY_CATEGORIES:
            return Category(name)
        is_word = name not in choices.declared and not is_called_id(name)
        return cls(name, folds_case=is_word and not tells_case_apart(table.categories(name)))

    def describe(self) -> str:
        return f"{self.name} (and as a {self.beside.kind})" if self.beside else self.name

    def identifies_rows(self, table: Table) -> bool:
        return not recur(self.cell_keys(table)[~table.missing(self.name)], table.share)

    def cell_keys(self, table: Table) -> np.ndarray:
        return id_keys(table, self.name, self.folds_case).view(np.int64)

    def row_keys(self, table: Table) -> np.ndarray:
        return self.beside.row_keys(table) if self.beside else self.cell_keys(table).view(np.uint64)

    def times(self, table: Table) -> np.ndarray:
        return (self.beside or Number(self.name)).times(table)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Id:
        distinct, codes = np.unique(self.cell_keys(table), return_inverse=True)
        counts = np.bincount(codes[train], minlength=len(distinct))[codes]
        return replace(self, new_share=expected_share(counts == 1, counts == 0, ~table.missing(self.name), train))

    def own_slots(self) -> list[Slot]:
        """The slots of the `features`."""
        effects = [NumberSlot(f"{self.name}[on {signal}]") for signal in self.signals]
        return [*effects, NumberSlot(f"{self.name}[count]")]

    def slots(self) -> list[Slot]:
        return [*self.own_slots(), *(self.beside.slots() if self.beside else ())]

    def encode(self, table: Table) -> np.ndarray:
        if self.features is None:  # `id_effects.fill_in` writes them once all training rows are known.
            own = np.zeros((len(table), len(self.signals) + 1))
        else:
            places = self.places(self.cell_keys(table))
            is_new = (places == len(self.features.values) - 1) & ~table.missing(self.name)
            table.note_unknown(self.name, is_new, max(self.new_share, USUAL_NEW_SHARE))
            own = self.features.values[places]
        return np.hstack([own, self.beside.encode(table)]) if self.beside else own

    def features_of(self, keys: np.ndarray) -> np.ndarray:
        assert self.features is not None
        return self.features.values[self.places(keys)]

    def feature(self, index: int) -> np.ndarray:
        """One of the features, for all ids."""
        assert self.features is not None
        return self.features.values[:, index].astype(np.float64)

    def fit(self, index: int) -> Fit:
        """How one of the effects came about."""
        assert self.fits is not None
        return Fit(*self.fits.values[index].tolist())

    def places(self, keys: np.ndarray) -> np.ndarray:
        """Each key's row of the `features`."""
        assert self.keys is not None
        known = self.keys.values
        places = np.searchsorted(known, keys)
        return np.where(np.append(known, 0)[places] == keys, places, len(known))


def recur(keys: np.ndarray, share: float) -> bool:
    """Whether the average row shares its key with more than one other. The `keys` are a `share` of the table's."""
    counts = np.unique(keys, return_counts=True)[1]
    return bool(len(keys) and (counts * (counts - 1)).sum() > share * len(keys))


def _are_whole(table: Table, name: str) -> bool:
    if table.is_typed(name):
        return not np.nansum(table.numbers(name) % 1)
    return not any(re.fullmatch(r"-?[0-9]*[.,][0-9]+", word) for word in table.categories(name).words[:1000])
