"""Dates and times of day as people write them. Where the order of day and month is open, each order is read."""

import calendar
import re
from datetime import date
from functools import cache
from typing import NamedTuple

import numpy as np

#: The ways in which three numbers may be meant. The last is a time of day, as in 18.00.00.
ORDERS = ("dmy", "mdy", "ymd", "hms")
#: Times are in microseconds, which float64 counts exactly for centuries around 1970.
MINUTE = 60e6
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_MONTH_NAMES = "january february march april may june july august september october november december"
#: Each month's number, by its whole name and by its first three or four letters.
_MONTHS = {name[:length]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_DAY_AND_CLOCK = re.compile(
    r"(?:(?P<day>.{5,}?)(?:t|,? | at |:|_))??(?P<clock>\d\d?(?::\d\d|\.\d\d\.\d\d$|(?:\.\d\d)? ?[ap]\.?m).*)"
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)? ?(?:([-+])(\d\d)(?::?(\d\d))?)?"
)
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)")
#: Spellings that leave no doubt about the order.
_CLEAR_DAYS = [
    re.compile(pattern.replace("_", "[-/., ]*").replace("DAY", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"))
    for pattern in (
        r"DAY(?: of)?_(?P<m>[a-z]{3,9})_(?P<y>\d{4}|\d\d)",  # 16MAR39, 4th of April 2015
        r"(?P<m>[a-z]{3,9})_DAY[-/., ]+(?P<y>\d{4}|\d\d)",  # April 4th, 2015
        r"(?P<y>\d{4})_(?P<m>[a-z]{3,9})(?:_DAY)?",  # 2015-Apr-04
        r"(?P<m>[a-z]{3,9})_(?P<y>\d{4})",  # April 2015
        r"(?P<y>\d{4})[-/](?P<m>\d\d)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})_q(?P<q>[1-4])",
        r"q(?P<q>[1-4])_(?P<y>\d{4})",
        r"(?P<y>\d{4})-(?P<m>\d\d)-(?P<d>\d\d)/\d{4}-\d\d-\d\d",  # a week, as pandas writes it
        r"(?P<y>\d{4})(?:(?P<m>\d\d)(?P<d>\d\d))?(?:\.0)?",  # 20150404 or 2015
    )
]
#: A spreadsheet counts days from the end of 1899.
_SERIAL = re.compile(r"[2-5][0-9]{4}(?:\.[0-9]+)?")
_SERIAL_OF_1970 = 25569
_EPOCH = date(1970, 1, 1).toordinal()
#: What `Moments.days` holds for a time of day without a date.
NO_DAY = np.inf
_NO_SHORT_YEARS = (np.nan,) * len(ORDERS)


class Moments(NamedTuple):
    """What each of some words is as a date or a time. Each array is (orders, words), but `zones` is (words,)."""

    days: np.ndarray  # since 1970; NaN where the word is no date or time in that order
    clocks: np.ndarray  # microseconds since midnight
    short_years: np.ndarray  # the year if it has only two digits, and otherwise NaN
    zones: np.ndarray  # minutes ahead of UTC, or NaN if the word names no zone


def read_moments(words: list[str], first_year: int = 1950) -> Moments:
    """A year of two digits is taken to lie in the hundred years from `first_year`."""
    # Many words share their day or their time.
    read_day = cache(_day)
    read_clock = cache(_clock)
    days = []
    clocks = []
    for word in map(str.lower, words):
        parts = _DAY_AND_CLOCK.fullmatch(word) if len(word) < 60 else None
        if is_serial(word):
            day, clock = divmod(round(float(word) * 86400), 86400)
            days.append((day - _SERIAL_OF_1970,) * len(ORDERS) + _NO_SHORT_YEARS)
            clocks.append((clock * 1e6, np.nan))
        elif parts and (parts["day"] or not _THREE_NUMBERS.fullmatch(word)):
            days.append(read_day(parts["day"], first_year))
            clocks.append(read_clock(parts["clock"]))
        else:
            days.append(read_day(word, first_year))
            clocks.append((0.0, np.nan))
    dates, short_years = np.array(days).reshape(-1, 2, len(ORDERS)).transpose(1, 2, 0)
    times, zones = np.array(clocks).reshape(-1, 2).T
    times = np.tile(times, (len(ORDERS), 1))
    for place, word in enumerate(words):
        if len(word) in (7, 8) and word[-3] == word[-6] == ".":  # such as 18.00.00, for the order "hms"
            dates[-1, place] = NO_DAY
            times[-1, place] = read_clock(word)[0]
    return Moments(np.where(np.isnan(times), np.nan, dates), times, short_years, zones)


def is_serial(word: str) -> bool:
    """Whether it may be a date between 1954 and 2064 as a spreadsheet counts it, in days."""
    return bool(_SERIAL.fullmatch(word))


def _clock(text: str) -> tuple[float, float]:
    """The microseconds since midnight, and the zone's minutes ahead of UTC. Each is NaN if the text does not say."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return np.nan, np.nan
    hour, minute, second, half, utc, sign, zone_hours, zone_minutes = match.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = hours * HOUR + int(minute or 0) * MINUTE + round(float(second.replace(",", ".") or 0) * 1e6)
    if clock > DAY or (half and int(hour) > 12):
        clock = np.nan
    if sign:
        offset = 60 * int(zone_hours) + int(zone_minutes or 0)
        return clock, -offset if sign == "-" else offset
    return clock, 0 if utc else np.nan


def _day(text: str | None, first_year: int) -> tuple[float, ...]:
    """The days since 1970 in each of the `ORDERS`, followed by the two-digit year in each."""
    if text is None:
        return (NO_DAY,) * len(ORDERS) + _NO_SHORT_YEARS
    fields = _fields(_WEEKDAY.sub("", text))
    days = [_days_since_1970(*each, first_year) if each else np.nan for each in fields]
    short_years = [int(each[0]) if each and len(each[0]) == 2 else np.nan for each in fields]
    return (*days, *short_years)


def _fields(text: str) -> list[tuple[str, int, int] | None]:
    """The year as it is written, the month and the day, in each of the `ORDERS`."""
    match = _THREE_NUMBERS.fullmatch(text)
    if match:
        first, mark, second, third = match.groups()
        if len(first) == 4:
            return [(first, int(second), int(third))] * len(ORDERS)
        if mark != "." or len(text) >= 8:  # 1.2.10 is a version
            day_first = (third, int(second), int(first))
            month_first = (third, int(first), int(second))
            year_first = (first, int(second), int(third))
            return [day_first, month_first, year_first, None]
    for pattern in _CLEAR_DAYS:
        match = pattern.fullmatch(text)
        if match:
            found = match.groupdict("1")
            return [(found["y"], _month(found), int(found.get("d", 1)))] * len(ORDERS)
    return [None] * len(ORDERS)


def _month(found: dict[str, str]) -> int:
    """The number of the month that a pattern has found, or of the quarter's first month. 0 for an unknown name."""
    if "q" in found:
        return 3 * int(found["q"]) - 2
    name = found.get("m", "1")
    return int(name) if name.isdigit() else _MONTHS.get(name, 0)


def _days_since_1970(written_year: str, month: int, day: int, first_year: int) -> float:
    year = int(written_year)
    if len(written_year) == 2:
        year = first_year + (year - first_year) % 100
    if not (1000 <= year <= 9999 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        return np.nan
    return date(year, month, day).toordinal() - _EPOCH
