"""A target column of classes."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import MOST_CATEGORIES, category_codes, in_order
from mtl_mwgrad.tables.columns.column import Signals, TargetColumn
from mtl_mwgrad.tables.columns.keys import word_keys
from mtl_mwgrad.tables.columns.label_gaps import require_clear_gaps, with_rows
from mtl_mwgrad.tables.columns.letter_case import classes_without_slips
from mtl_mwgrad.tables.reading import lists
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.task import MISSING, Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table

log = logging.getLogger(__name__)

LEAVE_OUT = "leave it out of `targets` (of a pattern, with `ignore`)"
#: Ids are described by their effects on the shares of at most so many classes of a target.
MOST_SIGNALS = 10
_YES = ("yes", "true", "1")
_NO = ("no", "false", "0")


@dataclass(frozen=True)
class ClassTarget(TargetColumn):
    """`prior` holds the classes' shares of the training labels, which a new head starts out predicting."""

    kind = "classification"
    classes: tuple[str, ...] = ()
    prior: tuple[float, ...] | None = None

    @classmethod
    def kinds_of_label(cls, table: Table, name: str) -> tuple[np.ndarray, Cells]:
        return with_rows(np.arange(len(table)), table.categories(name), table.gaps(name))

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> ClassTarget:
        """The classes come from all rows: one that training lacks must count as a mistake, not go unscored."""
        cells = table.categories(name).map(lambda word: None if word == str(MISSING) else word)
        words = cells.distinct()
        has_no_room = cls is BinaryTarget and len(words) >= 2
        require_clear_gaps(table, name, words, has_no_room or has_all_classes(task, table, name))
        if task is None and lists.look_like_tags(table, name):
            example = max(words[:100], key=len, default="")
            warnings.warn(
                f"{name}: its cells look like lists, as {example!r}, and each list is a class. For lists, use "
                "multilabel.",
                stacklevel=1,
            )
        if task is not None and task.classes:
            of_model = tuple(map(str, task.classes))
            words_name_them = _is_unnamed(task) and len(words) == len(of_model) and set(words) != set(of_model)
            if not words_name_them:
                return cls(name, of_model)
            log.info("%s: the model's classes have no names, and are taken to be %s.", name, listed(in_order(words)))
        elif name not in choices.declared:
            words = classes_without_slips(table, name, cells)
        if not 2 <= len(words) <= (2 if cls is BinaryTarget else MOST_CATEGORIES):
            count = "exactly two" if cls is BinaryTarget else f"at least two and at most {MOST_CATEGORIES:,}"
            raise ValueError(
                f"{table}, column {name!r}: {cls.kind} needs {count} classes, and it has {len(words):,} "
                f"({listed(in_order(words))}). Correct the column or its kind, or {LEAVE_OUT}."
            )
        return cls(name, in_order(words))

    def describe(self) -> str:
        return f"{self.name} ({len(self.classes)} classes)"

    def row_keys(self, table: Table) -> np.ndarray:
        return word_keys(table.categories(self.name))

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> ClassTarget:
        if len(self.classes) == 2 and self._usual_positive(table, train) == 0:
            note = "%s: AP and F1 will describe its second class, %r. To have them for %r, give it the kind binary."
            log.info(note, self.name, self.classes[1], self.classes[0])
        return self._with_prior(table, train)

    def unfitted(self) -> ClassTarget:
        return ClassTarget(self.name)

    def following(self, task: Task) -> ClassTarget:
        classes = tuple(map(str, task.classes or self.classes))
        keeps_names = _is_unnamed(task) and len(classes) == len(self.classes)
        return self if keeps_names or classes == self.classes else replace(self, classes=classes, prior=None)

    def suits(self, refitted: TargetColumn) -> bool:
        return isinstance(refitted, ClassTarget) and set(refitted.classes) == set(self.classes)

    def strata(self, table: Table) -> Tensor:
        return self.encode(table)

    def encode(self, table: Table) -> Tensor:
        cells = table.categories(self.name)
        codes = category_codes(cells, self.classes)
        unknown = np.isnan(codes) & cells.where(lambda word: word != str(MISSING))
        if unknown.any():
            problem = f"is none of the model's classes ({listed(self.classes, 20)}). Correct or empty it."
            table.refuse(self.name, unknown, problem)
        return torch.tensor(codes).nan_to_num(MISSING).long()

    def signals(self, labels: np.ndarray) -> Signals:
        """Whether a row has a class, for each of the commonest classes. Of two classes, one says it all."""
        if len(self.classes) == 2:
            codes = [1]
        else:
            shares = np.array(self.prior or [0] * len(self.classes))
            codes = (-shares).argsort(kind="stable")[:MOST_SIGNALS].tolist()
        return {f"{self.name}={self.classes[code]}": partial(_has_class, labels, code) for code in codes}

    def task(self) -> Task:
        return Classification(len(self.classes), list(self.classes), prior=list(self.prior) if self.prior else None)

    def _with_prior(self, table: Table, train: np.ndarray) -> ClassTarget:
        counts = self._counts(table, train) + 1  # No class may start out impossible.
        shares = counts / counts.sum()
        return replace(self, prior=tuple(float(f"{share:.3g}") for share in shares.tolist()))

    def _usual_positive(self, table: Table, train: np.ndarray) -> int:
        """Of two classes, the place of yes, true or 1, and otherwise of the rarer one."""
        counts = self._counts(table, train)
        is_yes = [name.casefold() in _YES for name in self.classes]
        return is_yes.index(True) if sum(is_yes) == 1 else int(counts[1] <= counts[0])

    def _counts(self, table: Table, train: np.ndarray) -> Tensor:
        labels = self.encode(table)[torch.from_numpy(train)]
        return labels[labels != MISSING].bincount(minlength=len(self.classes))


@dataclass(frozen=True)
class BinaryTarget(ClassTarget):
    """The second of its classes is the positive one."""

    kind = "binary"

    def describe(self) -> str:
        return f"{self.name} (positive: {self.classes[-1]})"

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> ClassTarget:
        if self.name in choices.positive:
            positive = self.place_of(choices.positive[self.name])
        else:
            positive = self._usual_positive(table, train)
        ordered = replace(self, classes=(self.classes[1 - positive], self.classes[positive]))
        return ordered._with_prior(table, train)

    def place_of(self, asked: str | int | bool) -> int:
        """The place of the class that `positive` names."""
        spellings: tuple[str, ...] = (str(asked).casefold(),)
        if isinstance(asked, bool):  # YAML turns yes and no into booleans.
            spellings = _YES if asked else _NO
        places = [place for place, name in enumerate(self.classes) if name.casefold() in spellings]
        if not places:
            raise ValueError(f"`positive` gives {asked!r} for {self.name!r}. Choose one of: {listed(self.classes)}.")
        return self.classes.index(str(asked)) if str(asked) in self.classes else places[0]

    def task(self) -> Task:
        if len(self.classes) != 2:
            return super().task()
        return Binary(list(self.classes), prior=list(self.prior) if self.prior else None)


def has_all_classes(task: Task | None, table: Table, name: str) -> bool:
    """Whether a model has named its classes, and none of them is spelled as one of the column's missing cells."""
    if task is None or not task.classes or _is_unnamed(task):
        return False
    return set(map(str, task.classes)).isdisjoint(table.gaps(name).words)


def _has_class(labels: np.ndarray, code: int) -> np.ndarray:
    return np.where(labels == MISSING, np.nan, labels == code)


def _is_unnamed(task: Task) -> bool:
    return isinstance(task, Classification) and task.has_unnamed_classes
