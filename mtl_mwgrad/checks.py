"""Argument checks whose messages name the argument and what it accepts."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from importlib.util import find_spec
from numbers import Integral


def require_count(minimum: int = 1, **values: int | None) -> None:
    """Each value is None or a whole number of at least `minimum`."""
    for name, value in values.items():
        if value is not None and (not isinstance(value, Integral) or value < minimum):
            raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_positive(*, or_zero: bool = False, **values: float | None) -> None:
    """Each value is None or a finite number above zero."""
    for name, value in values.items():
        if value is not None and not (math.isfinite(value) and (value >= 0 if or_zero else value > 0)):
            bound = "of at least 0" if or_zero else "above 0"
            raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise ImportError(
                f"This needs {module}: install mtl-mwgrad with its '{extra}' extra "
                f'(in a clone: pip install ".[{extra}]").'
            )


def suggestion(word: str, choices: Collection[str]) -> str:
    """A sentence to append to an error about a misspelt name; empty if nothing is close."""
    close = get_close_matches(word, choices, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def listed(names: Iterable[str], most: int = 8) -> str:
    """A list that fits a line or two, however long it is."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest or "none"


def quoted(names: Iterable[object], most: int = 8) -> str:
    return listed(map(repr, names), most)
