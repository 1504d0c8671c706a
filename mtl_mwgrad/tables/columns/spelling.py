"""Telling a column of numbers with mistakes in it from a column of codes."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.reading.numbers import is_known_unit

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table

#: Up to this share of a column's cells, those that are not of its kind are taken for mistakes.
MISTAKES = 0.05
#: Fewer different numbers among other cells lose nothing as categories, as the answers 1, 2, 3-5 and 6+ do not.
MANY_NUMBERS = 20
_BARE_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?")


def is_bare_number(word: str) -> bool:
    return bool(_BARE_NUMBER.fullmatch(word))


def begins_with_bare_numbers(cells: Cells) -> bool:
    """A quick look, which saves trying every column of numbers as dates and durations."""
    return all(map(is_bare_number, cells.words[:20]))


def is_mostly(cells: Cells, fit: np.ndarray) -> bool:
    """Whether most cells are of a kind, and few of the others have digits. `fit` says for each word if it is."""
    counts = cells.counts()
    # A word without digits, such as `unknown`, may stand for a missing value.
    mistakes = sum(counts[place] for place in np.flatnonzero(~fit) if re.search("[0-9]", cells.words[place]))
    return bool(counts[fit].sum() > counts.sum() / 2 and mistakes <= max(1, MISTAKES * counts.sum()))


def is_mostly_numbers(table: Table, name: str) -> bool:
    """An unknown word after the number is a unit only if nearly all cells have it: 3 rooms, but not 1 poor, 2 fair."""
    cells, readings = table.readings(name)
    counts = cells.counts(~table.missing(name))
    commonest = commonest_unit(table, name)
    units = {"", *filter(is_known_unit, set(readings.units))}
    has_commonest = readings.units == commonest
    if counts[has_commonest].sum() >= (1 - MISTAKES) * counts[readings.units != ""].sum() and has_commonest.sum() > 1:
        units.add(commonest)
    are_numbers = readings.are_numbers & np.array([unit in units for unit in readings.units], bool)
    return bool(counts[are_numbers].sum() >= counts.sum() / 2)


def commonest_unit(table: Table, name: str) -> str:
    """An empty string if most numbers have none. A zero is often written without its unit, so it does not count."""
    cells, readings = table.readings(name)
    counts = cells.counts(~table.missing(name)) * readings.are_numbers
    has_unit = readings.units != ""
    rows = Counter[str]()
    rows[""] = counts[~has_unit & (readings.values != 0).all(0)].sum()
    for unit, count in zip(readings.units[has_unit], counts[has_unit].tolist(), strict=True):
        rows[unit] += count
    commonest, _ = rows.most_common(1)[0]
    return commonest


def has_many_numbers(table: Table, name: str) -> bool:
    """Whether a quarter of the cells are bare numbers, and those are too varied to pass for categories."""
    cells, readings = table.readings(name)
    counts = cells.counts(~table.missing(name))
    of_numbers = counts[readings.are_numbers & (readings.units == "")]
    return bool(np.count_nonzero(of_numbers) > MANY_NUMBERS and of_numbers.sum() >= counts.sum() / 4)
