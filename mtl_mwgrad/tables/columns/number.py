"""A column of numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import Encoded, InputColumn, NumberSlot, Slot, require_training_values
from mtl_mwgrad.tables.columns.keys import number_keys
from mtl_mwgrad.tables.columns.spelling import commonest_unit, has_many_numbers, is_mostly_numbers

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: In a smaller table, values that are all different are no sign of an identifier.
FEWEST_ROWS_FOR_IDENTIFIERS = 50
#: In a normal distribution, the 5% and 95% quantiles lie so many standard deviations apart.
_WIDTH_OF_90_PERCENT = 3.29
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[\W_])?id([\W_].*)?|(user|item)id)|.*[a-z]I[dD]")


@dataclass(frozen=True)
class Number(InputColumn):
    """The model gets each value less the `centre`, over the `scale`.

    Args:
        flagged: Whether training had missing cells.
        seen: The lowest and the highest value in training.
        unit: The currency or unit that a cell may have, such as $ or kg.
        decimal: The decimal mark in training. It reads a later 1,250 if nothing else in that file shows the mark.
        decimal_varies: Whether the training file's columns had different marks. Other columns then say nothing of
            this one's.
    """

    kind = "number"
    centre: float = 0.0
    scale: float = 1.0
    flagged: bool = False
    seen: tuple[float, float] | None = None
    unit: str = ""
    decimal: str | None = None
    decimal_varies: bool = False

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """Many cells are numbers. `detect` asks about any others, but an id may well have letters."""
        if table.is_typed(name):
            return True
        if is_called_id(name) and _cells_of_text(table, name).any():
            return False
        return is_mostly_numbers(table, name) or has_many_numbers(table, name)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Number:
        if table.is_typed(name):
            return cls(name)
        texts = _cells_of_text(table, name)
        if texts.any() and name in choices.inputs and name not in choices.declared:
            problem = (
                f"is not a number, in a column with numbers (cells like it: {texts.sum():,}). Correct such cells, or "
                f"list them in `missing_values`. Or else set `columns` to {{{name}: category}}, or `ignore` the column."
            )
            table.refuse(name, texts, problem)
        unit = commonest_unit(table, name)
        return cls(name, unit=unit, decimal=table.decimal_mark(name), decimal_varies=len(table.marks_in_file) > 1)

    def describe(self) -> str:
        return f"{self.name} (in {self.unit})" if self.unit else self.name

    def values(self, table: Table) -> np.ndarray:
        """A float64 per row, with NaN where a cell is missing."""
        return table.numbers(self.name, self.unit, self.decimal, self.decimal_varies)

    def row_keys(self, table: Table) -> np.ndarray:
        return number_keys(self.values(table))

    def times(self, table: Table) -> np.ndarray:
        return self.values(table)

    def identifies_rows(self, table: Table) -> bool:
        """Whole numbers that count the rows, or that are called an ID and are mostly different."""
        is_known = ~table.missing(self.name)
        values = self.values(table)[is_known]
        if len(values) < FEWEST_ROWS_FOR_IDENTIFIERS or self.unit or (values != values.round()).any():
            return False
        if not (is_called_id(self.name) or _span_the_row_numbers(values, table)):
            return False
        different = table.column(self.name)[is_known].nunique()  # As float64, long IDs would be rounded together.
        return different >= len(values) * (0.5 if is_called_id(self.name) else 1)

    def is_constant(self, table: Table, train: np.ndarray) -> bool:
        values = self.values(table)[train]
        missing = np.isnan(values)
        if missing.any():  # Whether a cell is missing may still tell something.
            return bool(missing.all())
        return not np.ptp(values) or _is_lost_in_float32(*centre_and_scale(values))

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Number:
        values = self.values(table)[train]
        require_training_values(table, self.name, ~np.isnan(values))
        known = values[~np.isnan(values)]
        is_all_zero = np.abs(known).max() < 1e-30
        centre, scale = (0.0, 1.0) if is_all_zero else centre_and_scale(known)
        if _is_lost_in_float32(centre, scale) or scale > 1e30:
            raise ValueError(
                f"{table}, column {self.name!r}: float32 cannot tell its values apart. Shift or rescale them."
            )
        seen = (float(known.min()), float(known.max()))
        return replace(self, centre=centre, scale=scale, flagged=len(known) < len(values), seen=seen)

    def slots(self) -> list[Slot]:
        return [NumberSlot(self.name, self.centre, self.scale, self.flagged, self.seen)]

    def encode(self, table: Table) -> np.ndarray:
        return self.values(table)[:, None]

    @classmethod
    def encode_all(cls, columns: Sequence[Number], table: Table) -> Encoded:
        """Only typed numbers are stacked. They have no unit or decimal mark, so one column reads for all."""
        from mtl_mwgrad.tables.reading.stacks import stacks  # It needs pandas, which is an extra.

        for stack in stacks(table, [column.name for column in columns], with_text=False):
            try:
                values = columns[stack.members[0]].encode(stack.table)
            except ValueError:
                for member in stack.members:  # by itself, the column that is at fault names its cell
                    columns[member].encode(table)
                raise
            yield stack.members, values.reshape(len(stack.members), len(table)).T


def is_called_id(name: str) -> bool:
    return bool(_IDENTIFIER_NAME.fullmatch(name))


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The scale is the spread, but no less than the smallest step between two values.

    Without that floor, the rare 1 in a column of zeros would be a huge input.
    """
    centre, spread = centre_and_spread(values)
    if not np.ptp(values):
        return centre, spread
    steps = np.diff(np.sort(values))
    return centre, max(spread, float(steps[steps > 0].min()))


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """By quantiles, which outliers do not move. For a normal column they give its mean and standard deviation."""
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
    if high > low:
        spread = (high - low) / _WIDTH_OF_90_PERCENT
    elif np.ptp(values):
        spread = values.std()
    else:
        spread = abs(centre) or 1.0
    return float(centre), float(spread)


def _span_the_row_numbers(values: np.ndarray, table: Table) -> bool:
    """Whether the values run from 0 or 1 up to the number of rows. In a sample they need only come close."""
    if values.min() in (0, 1) and len(values) == len(table) and np.ptp(values) == len(table) - 1:
        return True
    all_rows = len(table) / table.share
    return bool(table.share < 1 and values.min() < all_rows / 1000 and abs(np.ptp(values) / all_rows - 1) < 0.001)


def _cells_of_text(table: Table, name: str) -> np.ndarray:
    """A mask of the cells that are neither numbers nor missing."""
    cells, readings = table.readings(name)
    return cells.spread(~readings.are_numbers, False) & ~table.missing(name)


def _is_lost_in_float32(centre: float, scale: float) -> bool:
    return scale < max(1e-6 * abs(centre), 1e-30)
