"""What every kind of column must be able to do.

A column is a frozen value that comes about in two steps. `detect` sees rows of all parts and decides only how the cells
are spelled, since the split needs to read them. `fitted` sees training rows and adds their statistics. After that,
`encode` decides nothing. Fields are numbers, text, arrays, columns or tuples of those, so a checkpoint can hold them.

Wherever a method takes `train`, that is a mask over the table's rows. A model's columns can be loaded without pandas,
which is why this folder imports `Table` and `Cells` only for type checking.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table

Sliceable = TypeVar("Sliceable", list, np.ndarray)


class NumberSlot(NamedTuple):
    """One number that a column gives the model, and how the model scales it.

    Args:
        flagged: Whether a further feature says that the number is missing.
        seen: The lowest and the highest value in training, if a value far outside them deserves a warning.
    """

    name: str
    centre: float = 0.0
    scale: float = 1.0
    flagged: bool = False
    seen: tuple[float, float] | None = None


class CategorySlot(NamedTuple):
    """One category that a column gives the model, as its index. The model makes it one-hot."""

    name: str
    categories: tuple[str, ...]


Slot = NumberSlot | CategorySlot
#: Some columns at a time: their places among all that are encoded, and their slots side by side, as (rows, slots).
Encoded = Iterator[tuple[list[int], np.ndarray]]
#: A signal is one number per row that is made from a target's labels, with NaN where they are missing. These functions
#: make each named signal when it is needed, since all of a large table's signals would not fit into memory.
Signals = Mapping[str, Callable[[], np.ndarray]]


class Array:
    """A field with too many numbers for a tuple. A checkpoint holds its one tensor once, however often it occurs."""

    def __init__(self, values: Tensor | np.ndarray) -> None:
        self.tensor = values.cpu() if isinstance(values, Tensor) else torch.from_numpy(np.asarray(values))

    @property
    def values(self) -> np.ndarray:
        return self.tensor.numpy()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.tensor.shape)


@dataclass(frozen=True)
class Column:
    """What inputs and targets have in common."""

    #: The name of this kind in `columns` or `targets`, and in a checkpoint.
    kind: ClassVar[str]
    #: Whether one cell may be a list.
    takes_lists: ClassVar[bool] = False
    name: str

    def describe(self) -> str:
        """The column's name, with whatever was decided for it that a user should check."""
        return self.name

    def row_keys(self, table: Table) -> np.ndarray:
        """A uint64 per row that is equal for equal cells, in any file format. The split knows rows by these."""
        raise NotImplementedError


@dataclass(frozen=True)
class InputColumn(Column):
    """A column that the model reads. It fills some slots of each encoded row."""

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """Whether the cells look like this kind."""
        return False

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        """The column with all that is needed to read its cells, and no statistics yet."""
        return cls(name)

    def identifies_rows(self, table: Table) -> bool:
        """Whether the column only tells the rows apart, as a serial number does."""
        return False

    def is_constant(self, table: Table, train: np.ndarray) -> bool:
        """Whether the model would see the same in all training rows."""
        return len(np.unique(self.row_keys(table)[train])) < 2

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> InputColumn:
        """The column with the statistics of its training rows."""
        return self

    def slots(self) -> list[Slot]:
        """What each place in the result of `encode` holds."""
        raise NotImplementedError

    def encode(self, table: Table) -> np.ndarray:
        """(rows, slots): numbers and categories' indices, with NaN where a cell is missing."""
        raise NotImplementedError

    @classmethod
    def encode_all(cls, columns: Sequence[Any], table: Table) -> Encoded:
        """`encode` for each of some `columns` of this kind. A kind of which tables have hundreds does many at once."""
        for member, column in enumerate(columns):
            yield [member], column.encode(table)

    def times(self, table: Table) -> np.ndarray:
        """A number per row that grows with time, for `time_column`. It is NaN where a cell is missing."""
        table.refuse(self.name, ~table.missing(self.name), "is no date or number, so it cannot be the `time_column`.")


@dataclass(frozen=True)
class TargetColumn(Column):
    """A column that the model predicts. It gives one task, and that task's labels."""

    @classmethod
    def kinds_of_label(cls, table: Table, name: str) -> tuple[np.ndarray, Cells]:
        """Places of rows, and a word for each. A large table's sample takes some rows of each word, however rare."""
        from mtl_mwgrad.tables.reading.cells import Cells  # It needs pandas, which is an extra.

        codes = np.where(table.missing(name), -1, 0)
        return np.arange(len(table)), Cells(codes, ["labelled"])

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> TargetColumn:
        """`task` is the model's task for this column, if there is a model already."""
        raise NotImplementedError

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> TargetColumn:
        """The column with the statistics of its training rows."""
        raise NotImplementedError

    def unfitted(self) -> TargetColumn:
        """The column with no more than `row_keys` needs, for the record of the split to keep."""
        return self

    def following(self, task: Task) -> TargetColumn:
        """The column with what a model's task has settled, such as the order of its classes."""
        return self

    def answered(self, choices: Choices) -> TargetColumn:
        """A model's column, with what the user says about which cells or pixels of a further table are unlabelled."""
        return self

    def suits(self, refitted: TargetColumn) -> bool:
        """Whether a head that learnt this column can go on with `refitted`, the same column of another table."""
        return self == refitted

    def unlabelled_rows(self, table: Table) -> np.ndarray:
        return table.missing(self.name)

    def strata(self, table: Table) -> Tensor | None:
        """Each row's class, if a random split should keep the classes' shares."""
        return None

    def encode(self, table: Table) -> Tensor:
        """The labels, as the task takes them."""
        raise NotImplementedError

    def signals(self, labels: np.ndarray) -> Signals:
        """What the effects of ids are measured on, made from the result of `encode`. The most telling come first."""
        return {}

    def task(self) -> Task:
        raise NotImplementedError


def numbered_slots(name: str, centres: Sequence[float], scales: Sequence[float], flagged: bool) -> list[Slot]:
    """The slots of a column whose cells each become many numbers. One flag, on the first, serves them all."""
    return [
        NumberSlot(f"{name}[{place}]", centre, scale, flagged=flagged and place == 0)
        for place, (centre, scale) in enumerate(zip(centres, scales, strict=True))
    ]


def require_training_values(table: Table, name: str, is_known: np.ndarray) -> None:
    """`is_known` says for each training row whether its cell is filled."""
    if not is_known.any():
        raise ValueError(f"{table}, column {name!r}: no training row has a value. Leave it out of `inputs`.")


def evenly_spaced(values: Sliceable, most: int) -> Sliceable:
    """A sample of at most so many of the `values`, taken at equal steps."""
    return values[:: len(values) // most + 1]
