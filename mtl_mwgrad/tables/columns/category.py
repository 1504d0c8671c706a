"""A column of categories."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import CategorySlot, InputColumn, Slot
from mtl_mwgrad.tables.columns.keys import word_keys
from mtl_mwgrad.tables.columns.letter_case import input_slips, warn_of_slips
from mtl_mwgrad.tables.columns.number import FEWEST_ROWS_FOR_IDENTIFIERS
from mtl_mwgrad.tables.reading.unknown_cells import expected_share

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table

MOST_CATEGORIES = 1000
#: A detected column with more values than this keeps only the frequent ones, and pools the others.
MANY_CATEGORIES = 50
#: A value is frequent if it has so many training rows.
FREQUENT = 5
#: The name of the category that stands for the rare and the new values.
POOL = "(other)"


@dataclass(frozen=True)
class Category(InputColumn):
    """The model gets each cell's category as one-hot features. Any column can be read so.

    Args:
        pools: Whether one more category stands for all that are rare or new.
        new_share: The share of a later table's cells that may be expected to be none of the `categories`.
    """

    kind = "category"
    categories: tuple[str, ...] = ()
    pools: bool = False
    new_share: float = field(default=1.0, compare=False)

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        return True

    def describe(self) -> str:
        pool = " and a pool of the rare ones" if self.pools else ""
        return f"{self.name} ({len(self.categories)}{pool})"

    def row_keys(self, table: Table) -> np.ndarray:
        return word_keys(table.categories(self.name))

    def identifies_rows(self, table: Table) -> bool:
        """Most rows have a value to themselves, and hardly any has a frequent one."""
        counts = table.categories(self.name).counts()
        is_many = len(counts) > max(FEWEST_ROWS_FOR_IDENTIFIERS, counts.sum() / 2)
        return bool(is_many and counts[counts >= FREQUENT].sum() < counts.sum() / 10)

    def is_constant(self, table: Table, train: np.ndarray) -> bool:
        """This compares the cells themselves, since their keys would not tell AA from aa."""
        return len(np.unique(table.categories(self.name).codes[train])) < 2

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Category:
        return self.with_categories(table, train, self.name in choices.declared)

    def with_categories(self, table: Table, train: np.ndarray, is_declared: bool) -> Category:
        """A column that the user has declared keeps its rare values and its spellings apart."""
        cells = table.categories(self.name)
        if not is_declared:
            slips = input_slips(cells, train)
            warn_of_slips(self.name, slips)
            cells = cells.map(lambda word: slips.get(word, word))
        counts = cells.counts(train)
        pools = np.count_nonzero(counts) > (MOST_CATEGORIES if is_declared else MANY_CATEGORIES)
        most_frequent = (-counts).argsort(kind="stable")[:MOST_CATEGORIES]
        seen = [code for code in np.sort(most_frequent) if counts[code]]
        frequent = {cells.words[code].casefold() for code in seen if counts[code] >= FREQUENT or not pools}
        # A rare aa stays beside a frequent AA. In the pool, it would later pass for a slip of that.
        kept = [cells.words[code] for code in seen if cells.words[code].casefold() in frequent]
        categories = in_order(kept)
        is_unknown = np.isnan(category_codes(cells, categories))
        occurs_once = cells.spread(counts == 1, False)
        new_share = expected_share(is_unknown | occurs_once, is_unknown, ~cells.missing, train)
        return replace(self, categories=categories, pools=bool(pools), new_share=new_share)

    def slots(self) -> list[Slot]:
        return [CategorySlot(self.name, (*self.categories, POOL) if self.pools else self.categories)]

    def encode(self, table: Table) -> np.ndarray:
        cells = table.categories(self.name)
        codes = category_codes(cells, self.categories)
        unseen = np.isnan(codes) & ~cells.missing
        table.note_unknown(self.name, unseen, self.new_share, are_missing=not self.pools)
        if self.pools:
            codes[unseen] = len(self.categories)
        return codes[:, None]


def in_order(words: list[str]) -> tuple[str, ...]:
    """The words sorted by value if all are whole numbers, and otherwise by the alphabet."""
    are_whole = all(re.fullmatch("-?[0-9]+", word) for word in words)
    return tuple(sorted(words, key=int) if are_whole else sorted(words, key=str.casefold))


def category_codes(cells: Cells, known: tuple[str, ...]) -> np.ndarray:
    """Each cell's index in `known`, or NaN. Letter case matters only where it tells two categories apart."""
    exact = {name: code for code, name in enumerate(known)}
    folded: dict[str, float] = {}
    for name, code in exact.items():
        folded[name.casefold()] = np.nan if name.casefold() in folded else code
    return cells.spread([exact.get(word, folded.get(word.casefold(), np.nan)) for word in cells.words], np.nan)
