"""Numbers written with a decimal point or a decimal comma."""

import re

import numpy as np

MARKS = ".,"
_SPACERS = " '’"  # between thousands in any convention


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


def readings(words: list[str]) -> np.ndarray:
    """(2, words): the value with each of `MARKS` as the decimal mark; NaN where it is no number that way."""
    values = []
    for decimal, thousands in zip(MARKS, reversed(MARKS), strict=True):
        is_number = _pattern(decimal, thousands).fullmatch
        plain = str.maketrans(f"{decimal}−", ".-", thousands + _SPACERS)
        values.append([float(word.translate(plain)) if is_number(word) else np.nan for word in words])
    return np.array(values)


def marks_shown(both: np.ndarray) -> set[str]:
    """The decimal marks that some cell proves, by being a number in that way only."""
    valid = ~np.isnan(both)
    return {mark for mark, only in zip(MARKS, valid & ~valid[::-1], strict=True) if only.any()}
