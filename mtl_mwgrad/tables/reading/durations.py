"""Durations as people and programs write them: 3 days 04:00:00, 1h 30m, 36:15:00 or PT1H."""

import re

import numpy as np

#: Months and years have no fixed length, so they are no units here.
SECONDS = {"week": 604800.0, "day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
_SECONDS_ON_CLOCK = {"hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_SPELLINGS = {
    "week": "w|wks?|weeks?",
    "day": "d|days?",
    "hour": "h|hrs?|hours?",
    "minute": "m|mins?|minutes?",
    "second": "s|secs?|seconds?",
    "millisecond": "ms|msecs?|milliseconds?",
}
_NUMBER = r"\d+(?:[.,]\d+)?"
_PARTS = "".join(rf"(?:(?P<{unit}>{_NUMBER}) ?(?i:{_SPELLINGS[unit]})\.?,? ?(?:and )?)?" for unit in SECONDS)
_CLOCK = r"(?:(?P<plus>\+)?(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?)?"
_WRITTEN = re.compile(rf"(?P<sign>[-−])?(?=\d){_PARTS}{_CLOCK}")
_ISO = re.compile(
    rf"(?P<sign>-)?P(?=T?-?\d)(?:(?P<week>{_NUMBER})W)?(?:(?P<day>-?{_NUMBER})D)?"
    rf"(?:T(?:(?P<hour>{_NUMBER})H)?(?:(?P<minute>{_NUMBER})M)?(?:(?P<second>{_NUMBER})S)?)?"
)


def read_durations(words: list[str]) -> np.ndarray:
    """Each word in seconds, or NaN if it is no duration. 1:30 is an hour and a half, as in a spreadsheet."""
    return np.array([_seconds(word) for word in words], np.float64)


def unit_called(word: str) -> str:
    """The key of `SECONDS` that a word such as min stands for, or an empty string."""
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word, re.IGNORECASE)), "")


def _seconds(word: str) -> float:
    match = _WRITTEN.fullmatch(word) or _ISO.fullmatch(word)
    if not match:
        return np.nan
    parts = match.groupdict()
    named = _total(parts, SECONDS)
    clock = _total(parts, _SECONDS_ON_CLOCK)
    if not parts["sign"]:
        return named + clock
    # Python and pandas write an hour ago as -1 day, 23:00:00 and -1 days +23:00:00.
    return clock - named if parts.get("plus") or ", " in word else -named - clock


def _total(parts: dict[str, str], lengths: dict[str, float]) -> float:
    """The seconds in those parts of a duration whose units are in `lengths`."""
    return sum(float(parts[unit].replace(",", ".")) * length for unit, length in lengths.items() if parts.get(unit))
