"""Labels that are spelled as missing values usually are, and may yet be classes: NA is also North America."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.tables.columns.spelling import is_bare_number

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table

#: Programs write these for a missing value, and nobody calls a class so.
_NO_CLASSES = frozenset(["", "?", "nan", "NaN", "-nan", "#N/A", "#NA", "<NA>", "\\N"])


def require_clear_gaps(table: Table, name: str, classes: Collection[str], are_all: bool = False) -> None:
    """Refuse a cell that may be a missing label or a further class. `are_all` says that no class can be added."""
    if table.missing_values is not None:
        return
    gaps = table.gaps(name)
    for word in gaps.words:
        is_missing = word in _NO_CLASSES or are_all or _is_no_class(table, word, gaps.words, classes)
        if word.lower() == "none" or not is_missing:
            problem = (
                f"may be a class or a missing label. If it is missing, list it in `missing_values`, as in [{word!r}]. "
                "If it is a class, list only the others there, or none, as in []."
            )
            table.refuse(name, gaps.codes == gaps.words.index(word), problem)


def with_rows(rows: np.ndarray, cells: Cells, more: Cells) -> tuple[np.ndarray, Cells]:
    """Places of rows with a word for each, followed by the rows that have a word in `more`."""
    added = np.flatnonzero(~more.missing)
    codes = np.concatenate([cells.codes, more.codes[added] + len(cells.words)])
    return np.concatenate([rows, added]), cells._replace(codes=codes, words=[*cells.words, *more.words])


def _is_no_class(table: Table, word: str, gap_words: Collection[str], classes: Collection[str]) -> bool:
    """The classes are numbers, or the table has this word among numbers too and no class resembles it."""
    if len(classes) > 1 and all(map(is_bare_number, classes)):
        return True
    if "" in gap_words or _shape(word) in map(_shape, classes):
        return False
    return table.has_among_numbers(word)


def _shape(word: str) -> str:
    """The pattern of a word's capitals, small letters and other signs. NA and EU have one shape, and so do - and ++."""
    shape = ""
    for sign in re.sub(r"\W+", "-", word):
        if sign.isupper():
            shape += "A"
        elif sign.islower():
            shape += "a"
        else:
            shape += sign
    return shape
