"""Words that differ only in letter case.

One PERU among many Peru is a slip, and is read as Peru. AA, Aa and aa may well be three things, and stay apart.
"""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.checks import listed

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table

log = logging.getLogger(__name__)

#: A word's other spellings are slips if together they have at most this share of its rows.
SLIP_SHARE = 0.1
#: An input's word may have so many more, since one or two rows would teach the model nothing by themselves.
SPARE_SLIPS = 2


def input_slips(cells: Cells, rows: np.ndarray | slice = slice(None)) -> dict[str, str]:
    """From each slip in the `rows` to its usual spelling. Frequent spellings stay apart, as a model can learn each."""
    return _slips(_spellings(cells, rows), SPARE_SLIPS)


def tells_case_apart(cells: Cells) -> bool:
    """Whether some words that are no slips differ only in letter case."""
    return len(set(cells.words) - input_slips(cells).keys()) > len(_spellings(cells))


def classes_without_slips(table: Table, name: str, cells: Cells) -> list[str]:
    """A target's words. Splitting a class is as wrong as joining two, so frequent spellings are asked about."""
    spellings = _spellings(cells)
    slips = _slips(spellings, 0)
    rarer_spellings = {word for counts in spellings for word, _ in counts.most_common()[1:]}
    doubtful = rarer_spellings - slips.keys()
    if doubtful and len(spellings) > 1:
        problem = (
            "differs from another value only in letter case. Spell them alike, or list the column in `categorical` to "
            "keep them apart."
        )
        table.refuse(name, cells.where(lambda word: word in doubtful), problem)
    warn_of_slips(name, slips)
    return [word for word in cells.distinct() if word not in slips]


def warn_of_slips(name: str, slips: dict[str, str]) -> None:
    if slips:
        pairs = listed((f"{slip!r} and {usual!r}" for slip, usual in slips.items()), 3)
        log.warning("%s: these are taken for slips of letter case, and read as one: %s.", name, pairs)


def _spellings(cells: Cells, rows: np.ndarray | slice = slice(None)) -> list[Counter[str]]:
    """Per word, how many of the `rows` have each of its spellings."""
    by_word: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for word, count in zip(cells.words, cells.counts(rows).tolist(), strict=True):
        if count:
            by_word[word.casefold()][word] = count
    return list(by_word.values())


def _slips(spellings: list[Counter[str]], spare: int) -> dict[str, str]:
    if len(spellings) == 1:  # Letter case is all that tells this column's cells apart.
        return {}
    slips: dict[str, str] = {}
    for counts in spellings:
        usual, _ = counts.most_common(1)[0]
        if counts.total() - counts[usual] <= spare + SLIP_SHARE * counts.total():
            slips |= {word: usual for word in counts if word != usual}
    return slips
