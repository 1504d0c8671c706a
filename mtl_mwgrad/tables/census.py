"""What a large table's sample cannot tell about a column, gathered from all its rows.

The result is a small table of that one column, on which the column decides and fits as it would on the whole.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtl_mwgrad.tables.columns.category import MOST_CATEGORIES, Category
from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.columns.column import Column, InputColumn
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.columns.tags import Tags
from mtl_mwgrad.tables.reading.cells import Cells, Table
from mtl_mwgrad.tables.reading.joining import joined_cells
from mtl_mwgrad.tables.reading.lists import items_of
from mtl_mwgrad.tables.reading.reader import CELL_MEMORY
from mtl_mwgrad.tables.reading.reservoir import NEVER, Reservoir, Rows, row_draws
from mtl_mwgrad.tables.reading.source import Source

#: The most cells that are kept of one column.
MOST_CELLS = 2**17
#: The most bytes that are kept of all columns together.
MEMORY = 256 * 2**20
#: With fewer filled cells than this in the sample, a column that is mostly empty is looked at again.
FEWEST_CELLS = 2000
#: The counts of an input's words are scaled down to about so many cells in all.
MOST_COUNTED = 2**22
#: Counts up to this stay exact.
EXACT_COUNTS = 100


def closer_looks(source: Source, sample: Table, names: Iterable[str]) -> dict[str, Table]:
    """The filled cells of each column whose kind the `sample` leaves in doubt."""
    if sample.share == 1:
        return {}
    doubtful = [name for name in names if _is_sparse(sample, name) or _may_have_many_more_words(sample, name)]
    if not doubtful:
        return {}
    reservoirs = {name: Reservoir[pd.Series](MOST_CELLS) for name in doubtful}
    for piece, draws, start in _passing(source):
        for name, reservoir in reservoirs.items():
            _add_filled(reservoir, piece.column(name), piece.missing(name), draws, start, MEMORY // len(doubtful))
    looks = {}
    for name, reservoir in reservoirs.items():
        parts, _ = reservoir.kept()
        if parts:
            looks[name] = _as_table(source, sample, name, joined_cells(parts))
            looks[name].share = reservoir.share
    return looks


@dataclass(frozen=True)
class Census:
    """The cells to fit each column on.

    The table is read again when cells are first asked for, but not at all if the sample has every row.

    Args:
        source: The table.
        sample: Some or all of its rows.
        sampled: The places of the sample's rows among all.
        train: The training rows, as a mask over all rows.
        columns: The columns that may be asked for.
    """

    source: Source
    sample: Table
    sampled: np.ndarray
    train: np.ndarray
    columns: Sequence[Column]

    def cells(self, column: Column) -> tuple[Table, np.ndarray]:
        """A table to fit the column on, and the mask of its training rows."""
        if column.name not in self._gathered:
            return self.sample, self.train[self.sampled]
        cells, train = self._gathered[column.name].cells()
        return _as_table(self.source, self.sample, column.name, cells), train

    def is_empty(self, column: Column) -> bool:
        """Whether no training row has a value."""
        if not self.sample.missing(column.name)[self.train[self.sampled]].all():
            return False
        table, train = self.cells(column)
        return bool(table.missing(column.name)[train].all())

    def is_constant(self, column: InputColumn) -> bool:
        """Whether all training rows have the same value."""
        return column.is_constant(self.sample, self.train[self.sampled]) and column.is_constant(*self.cells(column))

    @cached_property
    def _gathered(self) -> "dict[str, _Words | _Values]":
        gathered: dict[str, _Words | _Values] = {}
        if self.sample.share == 1:
            return gathered
        for column in self.columns:
            if isinstance(column, Category | Tags | ClassTarget):
                gathered[column.name] = _Words(column)
            elif self._needs_values(column):
                gathered[column.name] = _Values(column, self.train, MEMORY // len(self.columns))
        if gathered:
            for piece, draws, start in _passing(self.source):
                for each in gathered.values():
                    each.add(piece, self.train[start : start + len(piece)], draws, start)
        return gathered

    def _needs_values(self, column: Column) -> bool:
        """The range of numbers and dates must come from all rows. Other cells are needed if the sample has too few."""
        if isinstance(column, Number | Date):
            return True
        return isinstance(column, InputColumn | NumberTarget) and _is_sparse(self.sample, column.name)


class _Words:
    """Counts every word or tag, in the training rows and in the others."""

    def __init__(self, column: Category | Tags | ClassTarget) -> None:
        self.column = column
        #: By whether the rows are training rows.
        self.counts = {True: Counter[str](), False: Counter[str]()}

    def add(self, piece: Table, train: np.ndarray, draws: np.ndarray, start: int) -> None:
        name = self.column.name
        if isinstance(self.column, Tags):
            items = items_of(piece, name, self.column.separator)
            self._count(items.table.spelled(name), train[items.rows])
            self._count(Cells(np.where(items.lengths, -1, 0), [""]), train)  # the cells without any tag
        else:
            self._count(piece.spelled(name), train)

    def cells(self) -> tuple[pd.Series, np.ndarray]:
        """Each word as often as it occurs, and a mask of the training rows among them. A tag is a list of its own."""
        words: list[object] = [*self.counts[True], *self.counts[False]]
        if isinstance(self.column, Tags):
            words = [[word] if word else [] for word in words]
        counts = np.array([*self.counts[True].values(), *self.counts[False].values()])
        if isinstance(self.column, InputColumn):  # of the common words, only the order matters
            scale = min(MOST_COUNTED / counts.sum(), 1)
            counts = np.minimum(counts, EXACT_COUNTS + np.ceil(scale * (counts - EXACT_COUNTS).clip(0)).astype(int))
        train = np.arange(len(words)) < len(self.counts[True])
        return pd.Series(np.fromiter(words, object).repeat(counts), dtype=object), train.repeat(counts)

    def _count(self, cells: Cells, train: np.ndarray) -> None:
        for is_train, counts in self.counts.items():
            counts.update(dict(zip(cells.words, cells.counts(train == is_train).tolist(), strict=True)))


class _Extreme(NamedTuple):
    """The cell with the highest score so far, as an array of one, and its place in the table."""

    score: float
    place: int
    cell: pd.api.extensions.ExtensionArray


class _Values:
    """Keeps random filled cells. Of the training rows and of the others, it adds a gap, the least and the greatest."""

    def __init__(self, column: Column, train: np.ndarray, memory: int) -> None:
        self.column = column
        self.train = train
        self.memory = memory
        self.reservoir = Reservoir[pd.api.extensions.ExtensionArray](MOST_CELLS)
        #: By whether they are of the training rows, and by which extreme they are.
        self.extremes: dict[tuple[bool, str], _Extreme] = {}

    def add(self, piece: Table, train: np.ndarray, draws: np.ndarray, start: int) -> None:
        cells = piece.column(self.column.name).array
        if isinstance(self.column, Number | Date):
            values = self.column.times(piece)
        else:
            values = np.where(piece.missing(self.column.name), np.nan, 0)
        missing = np.isnan(values)
        _add_filled(self.reservoir, cells, missing, draws, start, self.memory)
        for extreme, scores in {"gap": np.where(missing, 0, np.nan), "least": -values, "greatest": values}.items():
            for is_train in (True, False):
                places = np.flatnonzero((train == is_train) & ~np.isnan(scores))
                if not len(places):
                    continue
                best = int(places[scores[places].argmax()])
                so_far = self.extremes.get((is_train, extreme))
                if so_far is None or scores[best] > so_far.score:
                    self.extremes[is_train, extreme] = _Extreme(scores[best], start + best, cells.take([best]))

    def cells(self) -> tuple[pd.Series, np.ndarray]:
        """The cells that were kept, and a mask of the training rows among them."""
        parts, places = self.reservoir.kept()
        further = {extreme.place: extreme.cell for extreme in self.extremes.values() if extreme.place not in places}
        cells = joined_cells([pd.Series(part, dtype=part.dtype) for part in [*parts, *further.values()]])
        return cells.reset_index(drop=True), self.train[np.append(places, list(further)).astype(int)]


def _passing(source: Source) -> Iterator[tuple[Table, np.ndarray, int]]:
    """Each piece, its rows' draws, and the place of its first row."""
    random = row_draws()
    start = 0
    for piece in source.pieces("Counting"):
        yield piece, random.random(len(piece)), start
        start += len(piece)


def _add_filled(
    reservoir: Reservoir[Rows], cells: Rows, missing: np.ndarray, draws: np.ndarray, start: int, memory: int
) -> None:
    """Offer the filled `cells` to the `reservoir`, which shrinks to what fits into so many bytes of `memory`."""
    if not missing.all():
        filled = cells[~missing] if missing.any() else cells
        reservoir.size = min(reservoir.size, 1 + memory // (CELL_MEMORY + filled.nbytes // len(filled)))
        reservoir.add(cells, np.where(missing, NEVER, draws), start)


def _as_table(source: Source, sample: Table, name: str, cells: pd.Series) -> Table:
    """A table of this one column, which knows the decimal marks that the sample's other columns show."""
    table = source.piece_of(cells.to_frame(sample.header.place(name)))
    if not table.is_typed(name):
        table.marks_in_file = sample.marks_in_file
    return table


def _is_sparse(sample: Table, name: str) -> bool:
    return bool((~sample.missing(name)).sum() < min(FEWEST_CELLS, len(sample) / 2))


def _may_have_many_more_words(sample: Table, name: str) -> bool:
    """Whether the words that the sample lacks could make ids of what looks like categories or names."""
    if sample.column(name).dtype.kind != "O" or sample.holds_lists(name):
        return False
    counts = sample.text(name).counts()
    most = len(counts) + (counts == 1).sum() / sample.share
    return bool(len(counts) <= MOST_CATEGORIES < most) and not Number.matches(sample, name)
