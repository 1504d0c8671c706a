"""Settling how a column writes its dates: the order of day and month, and the century of two-digit years."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.reading.dates import ORDERS, Moments, read_moments
from mtl_mwgrad.tables.reading.memory import once_per_column

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: Unless a column says otherwise, a two-digit year lies in the hundred years from this one.
FIRST_YEAR = 1950
_DMY = ORDERS.index("dmy")
_MDY = ORDERS.index("mdy")
_YMD = ORDERS.index("ymd")
_HMS = ORDERS.index("hms")
_FIRST_PARTS = {_DMY: "the day", _MDY: "the month", _YMD: "the year"}


@once_per_column
def moments_of(table: Table, name: str) -> Moments:
    return read_moments(table.text(name).words, FIRST_YEAR)


def settle_order(table: Table, name: str, cure: str) -> str | None:
    """The order in which most cells are dates, or None if it makes no difference. A tie is refused with the `cure`."""
    cells = table.text(name)
    days = moments_of(table, name).days  # (orders, words)
    if all(np.array_equal(days[0], other, equal_nan=True) for other in days[1:]):
        return None
    readable = ~np.isnan(days) @ cells.counts()
    best = np.flatnonzero(readable == readable.max()).tolist()
    # Most days are also two-digit years and hours, so those rarer readings need more than being possible.
    if len(best) > 1 and _HMS in best:
        best.remove(_HMS)
    if len(best) > 1 and _YMD in best and _span(days[_YMD]) >= _span(days[best[0]]):
        best.remove(_YMD)
    if best == [_DMY, _MDY]:
        differ = (days[_DMY] != days[_MDY]) & ~np.isnan(days[_DMY])
        # Whoever writes 01.02.2024, with points, puts the day first.
        if all("." in cells.words[place][:3] for place in np.flatnonzero(differ)):
            return ORDERS[_DMY] if differ.any() else None
    if len(best) > 1:
        differ = (days[best[0]] != days[best[-1]]) & ~np.isnan(days[best[0]])
        beginnings = f"{_FIRST_PARTS[best[0]]} or {_FIRST_PARTS[best[-1]]}"
        problem = f"may begin with {beginnings}, and no cell of the column shows which. {cure}"
        table.refuse(name, cells.spread(differ, False), problem)
    return ORDERS[best[0]]


def settle_first_year(table: Table, name: str, order: str | None) -> int:
    """The start of the hundred years that keep the column's two-digit years together: 39 and 86 are 1939 and 1986."""
    years = moments_of(table, name).short_years[ORDERS.index(order or "dmy")]
    years = np.unique(years[~np.isnan(years)]).astype(int)
    if not len(years):
        return FIRST_YEAR
    # The century is cut in the middle of the widest gap between the years.
    gaps = np.diff(years, append=years[0] + 100)
    latest = FIRST_YEAR + (years[gaps.argmax()] - FIRST_YEAR) % 100
    return int(latest + gaps.max() // 2 - 99)


def _span(days: np.ndarray) -> float:
    return float(np.ptp(days[np.isfinite(days)]))
