"""Reading each column of a table only once, though detecting, splitting, fitting and encoding all ask for it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar


class HasMemory(Protocol):
    memory: dict[tuple[Callable[..., Any], str], Any]


T = TypeVar("T")
TableT = TypeVar("TableT", bound=HasMemory)


def once_per_column(read: Callable[[TableT, str], T]) -> Callable[[TableT, str], T]:
    """The table keeps the result of `read(table, name)`, so callers must not change it."""

    @wraps(read)
    def remembering(table: TableT, name: str) -> T:
        if (read, name) not in table.memory:
            table.memory[read, name] = read(table, name)
        return table.memory[read, name]

    return remembering
