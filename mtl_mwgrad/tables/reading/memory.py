"""Reading each column of a table only once, though detecting, splitting, fitting and encoding all ask for it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def once_per_column(read: Callable[[Any, str], T]) -> Callable[[Any, str], T]:
    """The table keeps the result of `read(table, name)`, so callers must not change it."""

    @wraps(read)
    def remembering(table: Any, name: str) -> T:
        if (read, name) not in table.memory:
            table.memory[read, name] = read(table, name)
        return table.memory[read, name]

    return remembering
