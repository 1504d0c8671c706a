"""A column whose cells each hold as many numbers, such as an embedding or a spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.columns.column import InputColumn, NumberSlot, Slot
from mtl_mwgrad.tables.columns.keys import combined, number_keys
from mtl_mwgrad.tables.columns.number import centre_and_scale
from mtl_mwgrad.tables.columns.spelling import is_bare_number, is_mostly_numbers
from mtl_mwgrad.tables.reading import lists

if TYPE_CHECKING:
    from mtl_mwgrad.tables.choices import Choices
    from mtl_mwgrad.tables.reading.cells import Table


@dataclass(frozen=True)
class Vector(InputColumn):
    """With `flagged`, a further feature says that a cell is missing."""

    kind, takes_lists = "vector", True
    size: int = 0
    separator: str = ""
    centres: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    flagged: bool = False

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """Whole numbers are tags if their count varies. Without brackets, `|` or `;` they may be a code or a date."""
        separator = lists.separator_in(table, name)
        if separator:
            first = [item.strip(" []{}") for word in table.text(name).words[:20] for item in word.split(separator)]
            if not all(is_bare_number(item.removesuffix(".")) for item in first if item):
                return False
            has_fractions, is_marked = "." in "".join(first), lists.is_bracketed(table, name) or separator in "|;"
            if not (has_fractions or is_marked) or is_mostly_numbers(table, name):
                return False
        elif table.holds_lists(name) and (flat := lists.items_of(table, name, "").table).is_typed(name):
            has_fractions, is_marked = flat.column(name).dtype.kind == "f", True
        else:
            return False
        lengths = lists.items_of(table, name, separator).lengths[~table.missing(name)]
        return (has_fractions and is_marked) or not np.ptp(lengths)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Vector:
        separator = lists.separator_in(table, name)
        lengths = lists.items_of(table, name, separator).lengths
        return cls(name, int(np.bincount(lengths[lengths > 0], minlength=1).argmax()), separator)

    def describe(self) -> str:
        return f"{self.name} ({self.size:,} numbers)"

    def row_keys(self, table: Table) -> np.ndarray:
        return combined(map(number_keys, self.encode(table).T), len(table))

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Vector:
        values = self.encode(table)[train]
        known = [column[~np.isnan(column)] for column in values.T]
        pairs = [centre_and_scale(column, to_steps=True) if len(column) else (0.0, 1.0) for column in known]
        centres, scales = (tuple(pair[place] for pair in pairs) for place in (0, 1))
        return replace(self, centres=centres, scales=scales, flagged=bool(np.isnan(values[:, :1]).any()))

    def slots(self) -> list[Slot]:
        pairs = enumerate(zip(self.centres, self.scales, strict=True))
        return [NumberSlot(f"{self.name}[{place}]", *pair, self.flagged and place == 0) for place, pair in pairs]

    def encode(self, table: Table) -> np.ndarray:
        items = lists.items_of(table, self.name, self.separator or lists.separator_in(table, self.name))
        if (odd := (items.lengths != self.size) & (items.lengths > 0)).any():
            count = f"{items.lengths[odd][0]:,} numbers, and the column's cells hold {self.size:,}"
            table.refuse(self.name, odd, f"holds {count}. Give all one length, or `ignore` the column.")
        values, is_filled = np.full((len(table), self.size), np.nan), items.lengths > 0
        if is_filled.any():
            values[is_filled] = items.table.numbers(self.name).reshape(-1, self.size)
        return values
