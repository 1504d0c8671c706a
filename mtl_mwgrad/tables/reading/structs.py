"""Cells that are records. Each field becomes a column, such as `user.age`."""

from collections.abc import Iterator, Mapping
from typing import Any


def flat(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, cell in record.items():
        if isinstance(cell, dict):
            yield from flat(cell, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", cell


def records_above(name: str) -> list[str]:
    """`a` and `a.b` for `a.b.c`."""
    return [name[:place] for place, sign in enumerate(name) if sign == "."]


def without_null_records(is_filled: Mapping[str, bool]) -> list[str]:
    """The names, but for those that only stand for a record where it is null."""
    records = {record for name in is_filled for record in records_above(name)}
    return [name for name in is_filled if is_filled[name] or name not in records]
