"""What every kind of column must be able to do.

A column is a frozen value that comes about in two steps. `detect` sees rows of all parts and decides only how the cells
are spelled, since the split needs to read them. `fitted` sees training rows and adds their statistics. After that,
`encode` decides nothing. Fields are numbers, text, arrays, columns or tuples of those, so a checkpoint can hold them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.choices import Choices
    from mtl_mwgrad.tables.reading.cells import Cells, Table


class NumberSlot(NamedTuple):
    """One number that a column gives the model, and how the model scales it."""

    name: str
    centre: float = 0.0
    scale: float = 1.0
    flagged: bool = False  # whether a further feature says that it is missing
    seen: tuple[float, float] | None = None  # the lowest and highest in training, if new values should stay near them


class CategorySlot(NamedTuple):
    """One category that a column gives the model, as its index. The model makes it one-hot."""

    name: str
    categories: tuple[str, ...]


Slot = NumberSlot | CategorySlot
#: By name, what makes a number per row from a target's labels, with NaN where they are missing.
Signals = Mapping[str, Callable[..., np.ndarray]]


class Array:
    """A field with too many numbers for a tuple. A checkpoint holds its one tensor once, however often it occurs."""

    def __init__(self, values: Any) -> None:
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
    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """Whether the cells look like this kind."""
        return False

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        return cls(name)

    def identifies_rows(self, table: Table) -> bool:
        """Whether the column only tells the rows apart, as a serial number does."""
        return False

    def is_constant(self, table: Table, train: np.ndarray) -> bool:
        """Whether the model would see the same in all training rows. `train` is a mask over the rows."""
        return len(np.unique(self.row_keys(table)[train])) < 2

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> InputColumn:
        return self

    def slots(self) -> list[Slot]:
        raise NotImplementedError

    def encode(self, table: Table) -> np.ndarray:
        """(rows, slots): numbers and categories' indices, with NaN where a cell is missing."""
        raise NotImplementedError

    def times(self, table: Table) -> np.ndarray:
        """A number per row that grows with time, for `time_column`; NaN where a cell is missing."""
        table.refuse(self.name, ~table.missing(self.name), "is no date or number, so it cannot be the `time_column`.")


@dataclass(frozen=True)
class TargetColumn(Column):
    @classmethod
    def kinds_of_label(cls, table: Table, name: str) -> tuple[np.ndarray, Cells]:
        """Places of rows, and a word for each. A large table's sample has some rows of each word, however rare."""
        from mtl_mwgrad.tables.reading.cells import Cells

        return np.arange(len(table)), Cells(-table.missing(name).astype(int), ["labelled"])

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> TargetColumn:
        """`task` is the model's task for this column, if there is a model already."""
        raise NotImplementedError

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> TargetColumn:
        raise NotImplementedError

    def unfitted(self) -> TargetColumn:
        """With no more than `row_keys` needs. The record of the split keeps this."""
        return self

    def following(self, task: Task) -> TargetColumn:
        """This column with what a model's task has settled, such as the order of its classes."""
        return self

    def answered(self, choices: Choices) -> TargetColumn:
        """A model's column, with what the user says about the unlabelled parts of a further table."""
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
        """What the effects of ids are measured on, from what `encode` gave. The most telling come first."""
        return {}

    def task(self) -> Task:
        raise NotImplementedError
