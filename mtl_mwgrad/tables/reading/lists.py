"""Cells that hold several things: lists as such, or text such as `oak|elm` and `[0.1, 0.2]`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table
    from mtl_mwgrad.tables.reading.items import Items

#: The first that occurs in a column is its separator.
SEPARATORS = "|;, "
_WORDS_FOR_DETECTION = 2000


def separator_in(table: Table, name: str) -> str:
    """Empty if no cell has one, or if the column is not text."""
    column = table.column(name)
    if column.dtype.kind != "O" or not isinstance(next(iter(column.dropna()), None), str):
        return ""
    words = table.text(name).words
    text = "\n".join(words[:: len(words) // _WORDS_FOR_DETECTION + 1])
    return next((separator for separator in SEPARATORS if separator in text), "")


def is_bracketed(table: Table, name: str) -> bool:
    return table.holds_lists(name) or all(word[0] + word[-1] in ("[]", "{}") for word in table.text(name).words[:20])


def items_of(table: Table, name: str, separator: str) -> Items:
    """Text is cut at the `separator`. If that is empty, the cells show it, but it is no space."""
    from mtl_mwgrad.tables.reading.items import taken_apart  # it needs pandas

    if (key := (items_of, name + separator)) not in table.memory:
        if not (separator or table.holds_lists(name)):
            separator = "," if is_bracketed(table, name) else separator_in(table, name).strip() or "\n"
        table.memory[key] = taken_apart(table, name, separator)
    return table.memory[key]


def look_like_tags(table: Table, name: str) -> bool:
    """Whether the cells hold varying numbers of items that recur."""
    separator = separator_in(table, name)
    if table.holds_lists(name) or (separator and is_bracketed(table, name)):
        return True
    words = table.text(name).words[:_WORDS_FOR_DETECTION] if separator.strip() else []
    lists = [[item.strip() for item in word.split(separator)] for word in words]
    items = [item for each in lists for item in each]
    if separator == "," and any(sign.isdigit() for item in items for sign in item):  # numbers, dates and addresses
        return False
    is_varied = len(set(map(len, lists))) > 1 and sum(len(each) > 1 for each in lists) >= len(lists) / 10
    return is_varied and len(set(items)) < (len(lists) if separator == "," else max(len(lists), len(items) / 2))
