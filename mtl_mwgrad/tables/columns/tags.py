"""A column whose cells each hold any number of tags, such as a film's genres."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import POOL, Category
from mtl_mwgrad.tables.columns.column import InputColumn, NumberSlot, Slot
from mtl_mwgrad.tables.columns.keys import combined, word_keys
from mtl_mwgrad.tables.columns.photos import IMAGE_NAME
from mtl_mwgrad.tables.reading import lists

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.items import Items


@dataclass(frozen=True)
class Tags(InputColumn):
    """Each tag is a feature of 0 or 1. `pools` and `new_share` are as in a `Category`."""

    kind = "tags"
    takes_lists = True
    separator: str = ""
    tags: tuple[str, ...] = ()
    pools: bool = False
    new_share: float = field(default=1.0, compare=False)

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        return lists.look_like_tags(table, name) or _lists_photos(table, name)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Tags:
        separator = lists.separator_in(table, name)
        if name not in choices.declared and _lists_photos(table, name):
            table.refuse_several_photos(name, lists.items_of(table, name, separator).lengths > 1)
        return cls(name, separator)

    def describe(self) -> str:
        joined = f", joined by {self.separator!r}" if self.separator else ""
        pool = " and a pool of the rare ones" if self.pools else ""
        return f"{self.name} ({len(self.tags)}{pool}{joined})"

    def row_keys(self, table: Table) -> np.ndarray:
        return set_keys(lists.items_of(table, self.name, self.separator), self.name)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Tags:
        items = lists.items_of(table, self.name, self.separator)
        of_items = Category(self.name).with_categories(items.table, train[items.rows], is_declared=False)
        return replace(self, tags=of_items.categories, pools=of_items.pools, new_share=of_items.new_share)

    def slots(self) -> list[Slot]:
        tags = (*self.tags, POOL) if self.pools else self.tags
        return [NumberSlot(f"{self.name}[{tag}]") for tag in tags]

    def encode(self, table: Table) -> np.ndarray:
        items = lists.items_of(table, self.name, self.separator)
        codes = Category(self.name, self.tags, self.pools, self.new_share).encode(items.table)[:, 0]
        is_known = ~np.isnan(codes)
        values = np.zeros((len(table), len(self.tags) + self.pools), np.float32)
        values[items.rows[is_known], codes[is_known].astype(int)] = 1
        return values


def set_keys(items: Items, name: str) -> np.ndarray:
    """A key per cell, whatever the order of its items."""
    keys = np.zeros(len(items.lengths), np.uint64)
    np.add.at(keys, items.rows, combined([word_keys(items.table.categories(name))], len(items.rows)))
    return keys


def _lists_photos(table: Table, name: str) -> bool:
    """Whether the cells name several photos each. One file's name may hold a separator, but not after its suffix."""
    separator = lists.separator_in(table, name)
    if not (table.holds_lists(name) or (separator and IMAGE_NAME.match(table.text(name).words[0]))):
        return False
    items = lists.items_of(table, name, separator)
    if items.table.is_typed(name) or items.lengths.max() < 2:
        return False
    return bool(items.table.text(name).where(IMAGE_NAME.fullmatch).all())
