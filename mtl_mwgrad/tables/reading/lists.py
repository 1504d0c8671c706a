"""Cells that hold several things: lists as such, or text such as `oak|elm` and `[0.1, 0.2]`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the kinds of column import this file, and they must load without pandas
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.items import Items

#: The first that occurs in a column is its separator.
SEPARATORS = "|;, "
_WORDS_FOR_DETECTION = 2000


def separator_in(table: Table, name: str) -> str:
    """The column's separator. It is empty if no cell has one, or if the column is not text."""
    column = table.column(name)
    if column.dtype.kind != "O" or not isinstance(next(iter(column.dropna()), None), str):
        return ""
    words = table.text(name).words
    text = "\n".join(words[:: len(words) // _WORDS_FOR_DETECTION + 1])
    return next((separator for separator in SEPARATORS if separator in text), "")


def is_bracketed(table: Table, name: str) -> bool:
    """Whether the cells are lists as such, or text between brackets."""
    return table.holds_lists(name) or all(word[0] + word[-1] in ("[]", "{}") for word in table.text(name).words[:20])


def items_of(table: Table, name: str, separator: str) -> Items:
    """The column's items. Text is cut at the `separator` or, if that is empty, at the one that the cells show."""
    from mtl_mwgrad.tables.reading.items import taken_apart  # it needs pandas, which is an optional extra

    key = (items_of, name + separator)
    if key not in table.memory:
        table.memory[key] = taken_apart(table, name, separator or _evident_separator(table, name))
    return table.memory[key]


def _evident_separator(table: Table, name: str) -> str:
    """Never a space, which may lie within an item. No cell has a line break, so that leaves each cell one item."""
    if is_bracketed(table, name):
        return ","
    return separator_in(table, name).strip() or "\n"


def look_like_tags(table: Table, name: str) -> bool:
    """Whether the cells hold varying numbers of items that recur."""
    separator = separator_in(table, name)
    if table.holds_lists(name) or (separator and is_bracketed(table, name)):
        return True
    if not separator.strip():
        return False
    words = table.text(name).words[:_WORDS_FOR_DETECTION]
    if separator == "," and any(map(str.isdigit, "".join(words))):  # numbers, dates and addresses have commas too
        return False
    lengths = [word.count(separator) + 1 for word in words]
    is_varied = len(set(lengths)) > 1 and sum(length > 1 for length in lengths) >= len(words) / 10
    distinct_items = {item.strip() for word in words for item in word.split(separator)}
    if separator == ",":
        return is_varied and len(distinct_items) < len(words)
    return is_varied and len(distinct_items) < max(len(words), sum(lengths) / 2)
