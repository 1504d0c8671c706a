"""A column of durations."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import Encoded
from mtl_mwgrad.tables.columns.keys import number_keys
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.columns.spelling import MISTAKES, begins_with_bare_numbers, is_mostly
from mtl_mwgrad.tables.reading.durations import SECONDS, read_durations, unit_called
from mtl_mwgrad.tables.reading.memory import once_per_column
from mtl_mwgrad.tables.reading.numbers import CURES, MARKS

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: 5 m may be metres, and 3D or 12 H a code.
_UNCLEAR = re.compile(r"-?[\d.,]+ ?[mWDHMS]")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):.*|24(:00)+")


@dataclass(frozen=True)
class Duration(Number):
    """A number whose cells may have any units of time.

    If all in training had the same, that is the `unit`: they are counted in it, and so is a bare number. Otherwise
    they are counted in days, and a bare number is refused.
    """

    kind = "duration"

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        if table.is_typed(name) or table.column(name).dtype.kind in "mM":
            return table.column(name).dtype.kind == "m"
        if begins_with_bare_numbers(table.text(name)) or np.isnan(read_durations(table.text(name).words[:100])).all():
            return False
        cells = table.readings(name)[0]
        are_durations = ~np.isnan(_compound_seconds(table, name)) | (_units(table, name) != "")
        are_clear = are_durations & np.array([not _UNCLEAR.fullmatch(word) for word in cells.words])
        are_times = all(_TIME_OF_DAY.fullmatch(cells.words[place]) for place in np.flatnonzero(are_durations))
        counts = cells.counts()
        return not are_times and is_mostly(cells, are_durations) and counts[are_clear].sum() > MISTAKES * counts.sum()

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Duration:
        if table.is_typed(name) or table.column(name).dtype.kind == "m":
            return cls(name, unit="day")
        words = table.readings(name)[0].words
        are_compound = ~np.isnan(_compound_seconds(table, name))
        units = set(_units(table, name)) - {""}
        for place in np.flatnonzero(are_compound):
            units.add("day" if "day" in words[place] else "")  # A cell such as 1h 30m has no one unit.
        return cls(name, unit=units.pop() if len(units) == 1 else "", decimal=table.decimal_mark(name))

    def describe(self) -> str:
        return f"{self.name} (in {self.unit or 'day'}s)"

    def values(self, table: Table) -> np.ndarray:
        return self._microseconds(table) / (SECONDS[self.unit or "day"] * 1e6)

    def row_keys(self, table: Table) -> np.ndarray:
        return number_keys(self._microseconds(table), np.float64)

    def identifies_rows(self, table: Table) -> bool:
        return False

    @classmethod
    def encode_all(cls, columns: Sequence[Number], table: Table) -> Encoded:
        """One by one, since even a typed number is in its column's unit."""
        return super(Number, cls).encode_all(columns, table)

    def _microseconds(self, table: Table) -> np.ndarray:
        column = table.column(self.name)
        missing = table.missing(self.name)
        if column.dtype.kind == "m":
            seconds = column.dt.total_seconds().to_numpy("float64", na_value=np.nan)
        elif table.is_typed(self.name):
            seconds = table.numbers(self.name) * SECONDS.get(self.unit, np.nan)
        else:
            seconds = self._seconds_of_text(table)
        wrong = np.isnan(seconds) & ~missing
        if wrong.any():
            table.refuse(self.name, wrong, f"is not a duration, such as 1h 30m. {CURES}")
        return np.where(missing, np.nan, (seconds * 1e6).round())

    def _seconds_of_text(self, table: Table) -> np.ndarray:
        cells, readings = table.readings(self.name)
        if {1, 2} <= {word.count(":") for word in cells.words}:
            problem = "may be hours and minutes, or minutes and seconds. Write it as 0:12:30."
            table.refuse(self.name, cells.where(lambda word: word.count(":") == 1), problem)
        units = np.where(readings.units == "", self.unit, _units(table, self.name))
        numbers = readings.values[MARKS.index(table.decimal_mark(self.name, self.decimal) or ".")]
        seconds = numbers * np.array([SECONDS.get(unit, np.nan) for unit in units])
        return cells.spread(np.where(readings.are_numbers, seconds, _compound_seconds(table, self.name)), np.nan)


@once_per_column
def _units(table: Table, name: str) -> np.ndarray:
    """Per word, its unit if it is one number with a unit of time, as 90 min is, and otherwise an empty string."""
    written = table.readings(name)[1].units
    known = {unit: unit_called(unit) for unit in set(written)}
    return np.array([known[unit] for unit in written], object)


@once_per_column
def _compound_seconds(table: Table, name: str) -> np.ndarray:
    """Per word, its seconds if it is a duration and more than one number with a unit, as 1h 30m is; or else NaN."""
    cells, readings = table.readings(name)
    return np.where(readings.are_numbers, np.nan, read_durations(cells.words))
