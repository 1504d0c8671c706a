"""A column of categories."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import CategorySlot, Encoded, InputColumn, Slot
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
        ((_, codes),) = self.encode_all([self], table)
        return codes

    @classmethod
    def encode_all(cls, columns: Sequence[Category], table: Table) -> Encoded:
        from mtl_mwgrad.tables.reading.stacks import stacks  # It needs pandas, which is an extra.

        for stack in stacks(table, [column.name for column in columns], with_text=True):
            members = [columns[member] for member in stack.members]
            cells = stack.table.categories(stack.name)
            codes = _codes(cells, [column._coder for column in members])
            unseen = np.isnan(codes) & ~cells.missing.reshape(codes.shape)
            # In a table of several pieces, the known cells of each piece count too.
            for place in np.flatnonzero(unseen.any(1) | (table.tally is not None)):
                column = members[place]
                table.note_unknown(column.name, unseen[place], column.new_share, are_missing=not column.pools)
                if column.pools:
                    codes[place, unseen[place]] = len(column.categories)
            yield stack.members, codes.T

    @cached_property
    def _coder(self) -> _Coder:
        return _Coder(self.categories)


class _Coder:
    """Finds a word's index among the `known` ones. Letter case matters only where it tells two categories apart."""

    def __init__(self, known: tuple[str, ...]) -> None:
        self._exact = {name: code for code, name in enumerate(known)}
        self._folded: dict[str, float] = {}
        for name, code in self._exact.items():
            self._folded[name.casefold()] = np.nan if name.casefold() in self._folded else code

    def code(self, word: str) -> float:
        return self._exact[word] if word in self._exact else self._folded.get(word.casefold(), np.nan)


def in_order(words: list[str]) -> tuple[str, ...]:
    """The words sorted by value if all are whole numbers, and otherwise by the alphabet."""
    are_whole = all(re.fullmatch("-?[0-9]+", word) for word in words)
    return tuple(sorted(words, key=int) if are_whole else sorted(words, key=str.casefold))


def category_codes(cells: Cells, known: tuple[str, ...]) -> np.ndarray:
    """Each cell's index in `known`, or NaN."""
    return _codes(cells, [_Coder(known)])[0]


def _codes(cells: Cells, coders: Sequence[_Coder]) -> np.ndarray:
    """(columns, rows), for the stacked `cells` of a column for each coder. A column looks up each of its words once."""
    words = cells.codes.reshape(len(coders), len(cells.codes) // len(coders))
    columns = np.arange(len(coders))[:, None]
    # The last entry stands for a missing cell, whose code is -1.
    occurs = np.zeros((len(coders), len(cells.words) + 1), bool)
    occurs[columns, words] = True
    occurs[:, -1] = False
    codes = np.full(occurs.shape, np.nan)
    codes[occurs] = [coders[column].code(cells.words[word]) for column, word in np.argwhere(occurs).tolist()]
    return codes[columns, words]
