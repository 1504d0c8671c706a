"""Reading each column of a table only once, though detecting, splitting, fitting and encoding all ask for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

T = TypeVar("T")


def once_per_column(read: Callable[[Table, str], T]) -> Callable[[Table, str], T]:
    """The table keeps the result of `read(table, name)`, so callers must not change it."""

    @wraps(read)
    def remembering(table: Table, name: str) -> T:
        if (read, name) not in table.memory:
            table.memory[read, name] = read(table, name)
        return table.memory[read, name]

    return remembering
