"""Argument checks whose messages name the argument and what it accepts."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from importlib.util import find_spec
from numbers import Integral


def require_count(minimum: int = 1, **values: int | None) -> None:
    """Refuse any value that is neither None nor a whole number of at least `minimum`."""
    for name, value in values.items():
        if value is not None and (not isinstance(value, Integral) or value < minimum):
            raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_positive(*, or_zero: bool = False, **values: float | None) -> None:
    """Refuse any value that is neither None nor a finite number above zero. With `or_zero`, zero is accepted too."""
    for name, value in values.items():
        if value is None:
            continue
        if not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
            bound = "of at least 0" if or_zero else "above 0"
            raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def require_extra(extra: str, *modules: str) -> None:
    """Say which extra to install if one of its `modules` is missing. Nothing is imported."""
    for module in modules:
        if find_spec(module) is None:
            raise ImportError(
                f"This needs {module}: install mtl-mwgrad with its '{extra}' extra "
                f'(in a clone: pip install ".[{extra}]").'
            )


def suggestion(word: str, choices: Collection[str]) -> str:
    """A sentence to append to an error about a misspelt name. It is empty if no choice is close."""
    close = get_close_matches(word, choices, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def listed(names: Iterable[str], most: int = 8) -> str:
    """The first few names with commas between them, and how many more there are."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest or "none"


def quoted(names: Iterable[object], most: int = 8) -> str:
    """As `listed`, with each name in quotes."""
    return listed(map(repr, names), most)
