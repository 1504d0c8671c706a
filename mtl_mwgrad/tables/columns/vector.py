"""A column whose cells each hold as many numbers, such as an embedding or a spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn, Slot, numbered_slots
from mtl_mwgrad.tables.columns.keys import combined, number_keys
from mtl_mwgrad.tables.columns.number import centre_and_scale
from mtl_mwgrad.tables.columns.spelling import is_bare_number, is_mostly_numbers
from mtl_mwgrad.tables.reading import lists

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table


@dataclass(frozen=True)
class Vector(InputColumn):
    """Each place of the vector is scaled as a column of numbers would be.

    Args:
        size: How many numbers a cell holds.
        separator: The sign between them, if the cells are text.
        flagged: Whether training had missing cells.
    """

    kind = "vector"
    takes_lists = True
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
            first_cells = table.text(name).words[:20]
            items = [item.strip(" []{}") for cell in first_cells for item in cell.split(separator)]
            if not all(is_bare_number(item.removesuffix(".")) for item in items if item):
                return False
            has_fractions = any("." in item for item in items)
            is_surely_a_list = lists.is_bracketed(table, name) or separator in "|;"
            if not (has_fractions or is_surely_a_list) or is_mostly_numbers(table, name):
                return False
        elif table.holds_lists(name):
            flat = lists.items_of(table, name, "").table
            if not flat.is_typed(name):
                return False
            has_fractions = flat.column(name).dtype.kind == "f"
            is_surely_a_list = True
        else:
            return False
        lengths = lists.items_of(table, name, separator).lengths[~table.missing(name)]
        return (has_fractions and is_surely_a_list) or not np.ptp(lengths)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Vector:
        separator = lists.separator_in(table, name)
        lengths = lists.items_of(table, name, separator).lengths
        commonest_length = int(np.bincount(lengths[lengths > 0], minlength=1).argmax())
        return cls(name, commonest_length, separator)

    def describe(self) -> str:
        return f"{self.name} ({self.size:,} numbers)"

    def row_keys(self, table: Table) -> np.ndarray:
        return combined(map(number_keys, self.encode(table).T), len(table))

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Vector:
        values = self.encode(table)[train]
        centres = []
        scales = []
        for at_place in values.T:
            known = at_place[~np.isnan(at_place)]
            centre, scale = centre_and_scale(known) if len(known) else (0.0, 1.0)
            centres.append(centre)
            scales.append(scale)
        return replace(self, centres=tuple(centres), scales=tuple(scales), flagged=bool(np.isnan(values[:, :1]).any()))

    def slots(self) -> list[Slot]:
        return numbered_slots(self.name, self.centres, self.scales, self.flagged)

    def encode(self, table: Table) -> np.ndarray:
        items = lists.items_of(table, self.name, self.separator or lists.separator_in(table, self.name))
        is_filled = items.lengths > 0
        has_other_length = is_filled & (items.lengths != self.size)
        if has_other_length.any():
            count = f"{items.lengths[has_other_length][0]:,} numbers, and the column's cells hold {self.size:,}"
            table.refuse(self.name, has_other_length, f"holds {count}. Give all one length, or `ignore` the column.")
        values = np.full((len(table), self.size), np.nan)
        if is_filled.any():
            values[is_filled] = items.table.numbers(self.name).reshape(-1, self.size)
        return values
