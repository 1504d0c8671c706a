"""Numbers written with a decimal point or a decimal comma."""

import pandas as pd

_SPACERS = " '’"  # between thousands in any convention


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(text: pd.Series) -> pd.DataFrame:
    """Each cell's value with "." and with "," as the decimal mark; NaN where it is no number that way."""
    values = {}
    for decimal, thousands in (".,", ",."):
        valid = text[text.str.fullmatch(_PATTERNS[decimal]).fillna(False).astype(bool)]
        plain = valid.str.replace(f"[{thousands}{_SPACERS}]", "", regex=True)
        values[decimal] = plain.str.replace(",", ".").str.replace("−", "-").astype("float64").reindex(text.index)
    return pd.DataFrame(values)


def marks_shown(both: pd.DataFrame) -> set[str]:
    """The decimal marks that some cell proves, by being a number in that way only."""
    valid = both.notna()
    return {mark for mark, other in (".,", ",.") if (valid[mark] & ~valid[other]).any()}
