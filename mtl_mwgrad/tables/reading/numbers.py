"""Numbers as people write them: with a decimal point or comma, thousands marks, a currency or a unit."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

MARKS = ".,"
#: Amounts in these currencies have a decimal point, and commas between thousands.
POINT_CURRENCIES = frozenset(["$", "US$", "USD", "£", "GBP", "¥", "JPY", "CNY", "₹", "INR", "₩", "KRW"])
CURES = "Correct it, list it in `missing_values`, or give the column's kind in `columns`."
#: These may stand between thousands with either decimal mark.
_SPACERS = " '’"
_CURRENCY_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|RUB|KRW|HKD|SGD"
_CURRENCY = rf"[A-Z]{{0,2}}[$€£¥₹₩₽₺₪฿¢]|{_CURRENCY_CODES}|Rs\.?|kr\.?|zł"
#: These mean the same in any letter case, unlike mW and MW.
_CASELESS_UNITS = set(
    "kg lb oz km cm ft in inch mi yd ha gal km/h kph mph rpm bpm psi bar kcal cal kw kwh hp cc hz khz ghz db px ppm "  # noqa: SIM905
    "ppb sqft sec min hr hour day week month yr year gram kilo ton tonne meter metre mile pound liter litre".split()
)
#: Only a known unit may touch its number, so that 3kg is a weight and 3A is a code.
_KNOWN_UNIT = re.compile(
    rf"(?:{_CURRENCY}|[%‰]|° ?[CF]?|[mµμn]?[gmsl]|[cdm]?[lL]|h|[kKMGT]i?B|[kmM]?(?:W|Wh|V|Pa|Hz)|hPa|kJ|mAh?|Nm"
    rf"|{'|'.join(sorted(_CASELESS_UNITS))})[²³23]?(?:/\S+)?"
)
#: Most numbers are like these, which need no closer look: whole, or with a point that cannot be a thousands mark.
_PLAIN = re.compile(r"-?[0-9]+(?:\.(?:[0-9]{4,}|[0-9]{1,2}))?")
#: A number with whatever may stand around it: signs, an accountant's brackets, a currency or a unit.
_AMOUNT = re.compile(
    rf"(?P<sign>[-+−(]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+−(]?)"
    rf"(?P<digits>[.,]?[0-9](?:[0-9.,]|[{_SPACERS}](?=[0-9]))*(?:[eE][-+]?[0-9]+)?)(?P<closed>\)?)"
    r"(?P<gap> ?)(?P<after>° [CF]|(?:[^\W\d]|[%‰°/$€£¥₹₩₽₺₪฿¢])(?:[^\W\d]|[$/]|[23](?!\d))*\.?)?(?P<end>\)?)"
)


@cache
def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """A bare number with these two marks."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+"
    in_lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    whole = rf"(?:[0-9]+|{grouped}{in_lakhs})"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


class Readings(NamedTuple):
    """What each of a column's distinct words is as a number."""

    values: np.ndarray  # (2, words): with each of `MARKS` as the decimal mark; NaN where it is no number that way
    units: np.ndarray  # (words,): the currency or unit, or "" for none

    @property
    def are_numbers(self) -> np.ndarray:
        return ~np.isnan(self.values).all(0)

    @property
    def are_ambiguous(self) -> np.ndarray:
        """Which words are two different numbers, as 1,250 is."""
        return ~np.isnan(self.values).any(0) & (self.values[0] != self.values[1])

    def marks_proved(self) -> set[str]:
        """The decimal marks that some word proves, by being a number with that mark only."""
        valid = ~np.isnan(self.values)
        valid_only = valid & ~valid[::-1]
        return {mark for mark, words in zip(MARKS, valid_only, strict=True) if words.any()}


def read_numbers(words: list[str]) -> Readings:
    plain = np.array([float(word) if _PLAIN.fullmatch(word) else np.nan for word in words])
    has_point = np.array(["." in word for word in words], bool)
    values = np.stack([plain, np.where(has_point, np.nan, plain)])
    units = np.full(len(words), "", object)
    others = np.flatnonzero(np.isnan(plain))
    amounts = [_without_unit(words[place]) for place in others]
    values[:, others] = _bare_values([number for number, _ in amounts])
    units[others] = [unit for _, unit in amounts]
    return Readings(values, units)


def is_known_unit(unit: str) -> bool:
    return bool(_KNOWN_UNIT.fullmatch(unit))


def unambiguous(number: object, decimal: str) -> str:
    """A typed number as text. A fourth decimal keeps 1.125 from being taken for a number with a thousands mark."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", str(number)).replace(".", decimal)


def _bare_values(words: list[str]) -> np.ndarray:
    """`Readings.values` for words without units."""
    values = []
    for decimal, thousands in zip(MARKS, reversed(MARKS), strict=True):
        is_number = _pattern(decimal, thousands).fullmatch
        to_python = str.maketrans(f"{decimal}−", ".-", thousands + _SPACERS)
        values.append([float(word.translate(to_python)) if is_number(word) else np.nan for word in words])
    return np.array(values)


def _without_unit(word: str) -> tuple[str, str]:
    """The bare number and its unit, such as ("-5", "$") for -$5, $-5 or ($5). Both are empty if it is no amount."""
    amount = _AMOUNT.fullmatch(word)
    if not amount:
        return "", ""
    if amount["digits"] == word:
        return word, ""
    signs = amount["sign"] + amount["inner"] + amount["closed"] + amount["end"]
    after = _unit_name(amount["after"] or "")
    is_code = after and not (amount["gap"] or after.startswith("/") or is_known_unit(after))
    if is_code or signs not in ("", "+", "-", "−", "()"):
        return "", ""
    before = (amount["before"] or "").rstrip(".")
    return signs.replace("()", "-") + amount["digits"], before + after


def _unit_name(unit: str) -> str:
    """One name for lb, lbs, lbs. and LBS."""
    unit = unit.rstrip(".").replace(" ", "")
    if len(unit) > 2 and "/" not in unit:
        unit = {"feet": "ft", "inches": "inch"}.get(unit.lower(), unit)
        singular = unit.lower().removesuffix("s")
        return singular if singular in _CASELESS_UNITS else unit.removesuffix("s")
    return unit.lower() if unit.lower() in _CASELESS_UNITS else unit
