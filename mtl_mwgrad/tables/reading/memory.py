"""Reading each column of a table only once, though detecting, splitting, fitting and encoding all ask for it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar


class Remembering(Protocol):
    """A `Table`."""

    #: By a function and a column's name, what the function gave for that column.
    memory: dict[tuple[Callable[..., Any], str], Any]


Table = TypeVar("Table", bound=Remembering)
Result = TypeVar("Result")


def once_per_column(read: Callable[[Table, str], Result]) -> Callable[[Table, str], Result]:
    """The table keeps the result of `read(table, name)`, so callers must not change it."""

    @wraps(read)
    def remembering(table: Table, name: str) -> Result:
        if (read, name) not in table.memory:
            table.memory[read, name] = read(table, name)
        return table.memory[read, name]

    return remembering
