"""A column of dates, of times of day, or of both."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn, NumberSlot, Slot, require_training_values
from mtl_mwgrad.tables.columns.date_spelling import FIRST_YEAR, moments_of, settle_first_year, settle_order
from mtl_mwgrad.tables.columns.keys import number_keys
from mtl_mwgrad.tables.columns.spelling import begins_with_bare_numbers, is_bare_number, is_mostly
from mtl_mwgrad.tables.reading.dates import DAY, MINUTE, NO_DAY, ORDERS, is_serial, read_moments
from mtl_mwgrad.tables.reading.numbers import CURES

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table


class Cycle(NamedTuple):
    """Its length in days, and how many of its harmonics the model gets as a sine and a cosine."""

    days: float
    harmonics: int


CYCLES = {"day": Cycle(1.0, 2), "week": Cycle(7.0, 3), "year": Cycle(365.2425, 1)}
#: A cycle is a feature only if training goes through it this often. Otherwise it could not be told from the trend.
FEWEST_TURNS = 2
#: The scaled trend goes this far from the first day to the last, which gives it a deviation of about 1.
TREND_WIDTH = 3.5
_DATE_NAME = re.compile(r"(?i:^day$|(?<![a-z])(date|datum|timestamp)(?![a-z]))|[a-z]Date")
_COMPACT = re.compile(r"(19|20)[0-9]{6}(\.0)?")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class _Times(NamedTuple):
    """Per row, in microseconds since 1970, or since midnight for a time of day. NaN where a cell is missing.

    Args:
        clock: The time as a calendar and a clock on the wall show it.
        utc: The same moment in UTC.
    """

    clock: np.ndarray
    utc: np.ndarray


@dataclass(frozen=True)
class Date(InputColumn):
    """The model gets a trend, and the place in each cycle that training went through often enough to learn it.

    Args:
        order: One of `ORDERS`, if the column has cells such as 01/02/2024.
        first_year: A two-digit year lies in the hundred years from this one.
        zones: The offsets from UTC in training, in minutes, the commonest first. Others are converted to the first.
        has_days: False for times of day.
        span: The earliest and the latest time in training, in days since 1970. The trend stops there.
        cycles: Names from `CYCLES`.
        has_trend: False if the model is validated on later dates, which would all have the trend of the last day.
        flagged: Whether training had missing cells.
    """

    kind = "date"
    order: str | None = None
    first_year: int = FIRST_YEAR
    zones: tuple[int, ...] = ()
    has_days: bool = True
    span: tuple[float, float] = (0.0, 0.0)
    cycles: tuple[str, ...] = ()
    has_trend: bool = True
    flagged: bool = False

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        dtype_kind = table.column(name).dtype.kind
        if dtype_kind == "M" or (_DATE_NAME.search(name) and _are_numbered_dates(table, name)):
            return True
        if table.is_typed(name) or dtype_kind == "m":
            return False
        cells = table.text(name)
        if begins_with_bare_numbers(cells) or np.isnan(read_moments(cells.words[:100]).days).all():
            return False
        are_dates = ~np.isnan(moments_of(table, name).days).all(0)
        are_numbers = np.array([is_bare_number(word) for word in cells.words])
        return is_mostly(cells, are_dates & ~are_numbers)

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> Date:
        column = cls(name)
        if table.column(name).dtype.kind != "M":
            cure = f"Say which in `columns`, as {{{name}: date:dmy}}, date:mdy or date:ymd."
            _, _, declared_order = choices.declared.get(name, "").partition(":")
            order = declared_order or settle_order(table, name, cure)
            days = table.text(name).spread(moments_of(table, name).days[ORDERS.index(order or "dmy")], np.nan)
            has_days = bool(np.isfinite(days).sum() >= (days == NO_DAY).sum())
            column = cls(name, order, settle_first_year(table, name, order), has_days=has_days)
        _, zones = column._as_written(table)
        offsets, counts = np.unique(zones[~np.isnan(zones)], return_counts=True)
        commonest_first = offsets[(-counts).argsort(kind="stable")]
        return replace(column, zones=tuple(int(offset) for offset in commonest_first))

    def describe(self) -> str:
        if not self.has_days:
            return f"{self.name} (time of day)"
        first = np.datetime64(math.floor(self.span[0]), "D")
        last = np.datetime64(math.floor(self.span[1]), "D")
        order = f"{_ORDER_NAMES[self.order]}, " if self.order in _ORDER_NAMES else ""
        cycles = f"; cycles: {', '.join(self.cycles)}" if self.cycles else ""
        return f"{self.name} ({order}{first} to {last}{cycles})"

    def row_keys(self, table: Table) -> np.ndarray:
        return number_keys(self.times(table), np.float64)

    def times(self, table: Table) -> np.ndarray:
        return self._read(table).utc

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Date:
        times = self._read(table)
        clock = times.clock[train]
        require_training_values(table, self.name, ~np.isnan(clock))
        known = np.unique(clock[~np.isnan(clock)])
        cycles = [name for name in CYCLES if _shows_cycle(known, name)] if self.has_days else ["day"]
        span = (float(known[0] / DAY), float(known[-1] / DAY))
        is_split_by_it = not train.all() and times.utc[~train].min() >= times.utc[train].max()
        has_trend = not (cycles and is_split_by_it)
        return replace(self, span=span, cycles=tuple(cycles), has_trend=has_trend, flagged=bool(np.isnan(clock).any()))

    def slots(self) -> list[Slot]:
        length = self.span[1] - self.span[0]
        slots: list[Slot] = [NumberSlot(self.name, length / 2, length / TREND_WIDTH or 1.0, self.flagged)]
        for cycle, harmonic in self._waves():
            slots += [NumberSlot(f"{self.name} ({wave} {harmonic} of {cycle})", 0.0, 0.7) for wave in ("sin", "cos")]
        return slots if self.has_trend else slots[1:]

    def encode(self, table: Table) -> np.ndarray:
        """The days since the start of training's span, then the waves. A network would run wild on a longer trend."""
        days = self._read(table).clock / DAY
        features = [days.clip(*self.span) - self.span[0]]
        for cycle, harmonic in self._waves():
            angle = 2 * np.pi * harmonic * (days / CYCLES[cycle].days % 1)
            features += [np.sin(angle), np.cos(angle)]
        return np.stack(features if self.has_trend else features[1:], 1)

    def _waves(self) -> list[tuple[str, int]]:
        """Each cycle's name, with each of its harmonics."""
        return [(cycle, harmonic) for cycle in self.cycles for harmonic in range(1, CYCLES[cycle].harmonics + 1)]

    def _read(self, table: Table) -> _Times:
        written, zones = self._as_written(table)
        usual = self.zones[0] if self.zones else 0
        utc = written - np.nan_to_num(zones, nan=usual) * MINUTE
        keeps_its_clock = np.isin(zones, self.zones) | (not self.zones)
        return _Times(np.where(keeps_its_clock, written, utc + usual * MINUTE), utc)

    def _as_written(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Per row, the microseconds on the cell's clock, and its zone or NaN."""
        column = table.column(self.name)
        if column.dtype.kind == "M" and self.has_days and not table.missing_values:
            return table.timestamps(self.name)
        quickly_read = table.plain_times(self.name) if self.has_days else None
        if quickly_read is not None:
            return quickly_read, np.full(len(table), np.nan)
        cells = table.text(self.name)
        moments = moments_of(table, self.name)
        order = self.order or settle_order(table, self.name, "Write dates as 2024-01-31.")
        if self.first_year != FIRST_YEAR:
            moments = read_moments(cells.words, self.first_year)
        days = moments.days[ORDERS.index(order or "dmy")]
        clocks = moments.clocks[ORDERS.index(order or "dmy")]
        wrong = ~np.isfinite(days) if self.has_days else days != NO_DAY
        if wrong.any():
            like = f" with the {_ORDER_NAMES[order]}, as the column's are" if order in _ORDER_NAMES else ""
            problem = f"is not a {'date' if self.has_days else 'time of day'}{like}."
            table.refuse(self.name, cells.spread(wrong, False), f"{problem} {CURES}")
        written = days * DAY + clocks if self.has_days else clocks
        return cells.spread(written, np.nan), cells.spread(moments.zones, np.nan)


def _are_numbered_dates(table: Table, name: str) -> bool:
    """Whether all cells are like 20240131 or a spreadsheet's 45322. Only a column's name tells those from numbers."""
    words = table.text(name).words
    are_numbers = bool(words) and all(is_serial(word) or _COMPACT.fullmatch(word) for word in words)
    return are_numbers and not np.isnan(moments_of(table, name).days).any()


def _shows_cycle(times: np.ndarray, cycle: str) -> bool:
    """Whether the sorted, distinct `times` go through the cycle twice, in steps that are small enough to show it."""
    length = CYCLES[cycle].days * DAY
    if np.ptp(times) < FEWEST_TURNS * length:
        return False
    return len(np.unique(times % DAY)) > 1 if cycle == "day" else bool(np.diff(times).min() < length * 0.9)
