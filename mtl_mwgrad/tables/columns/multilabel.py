"""A target column whose cells each list the labels that hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import MOST_CATEGORIES, Category, category_codes, in_order
from mtl_mwgrad.tables.columns.class_target import LEAVE_OUT, has_all_classes
from mtl_mwgrad.tables.columns.column import Signals, TargetColumn
from mtl_mwgrad.tables.columns.label_gaps import require_clear_gaps, with_rows
from mtl_mwgrad.tables.columns.letter_case import classes_without_slips
from mtl_mwgrad.tables.columns.tags import Tags, set_keys
from mtl_mwgrad.tables.reading import lists
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table
    from mtl_mwgrad.tables.reading.items import Items


EmptyCells = Literal["none", "unknown", "unsettled"]


@dataclass(frozen=True)
class MultiLabelTarget(TargetColumn):
    """One task, which says of each label whether it holds.

    Args:
        separator: The sign between a cell's labels, if the cells are text.
        classes: The labels.
        empty_cells: Whether an empty cell means that `none` of the labels holds, or that they are `unknown`. It is
            `unsettled` if training had no empty cell, and a later table with one is then asked about.
    """

    kind = "multilabel"
    takes_lists = True
    separator: str = ""
    classes: tuple[str, ...] = ()
    empty_cells: EmptyCells = "unknown"

    @classmethod
    def kinds_of_label(cls, table: Table, name: str) -> tuple[np.ndarray, Cells]:
        items = lists.items_of(table, name, "")
        rows, cells = with_rows(items.rows, items.table.categories(name), table.gaps(name))
        is_empty_list = (items.lengths == 0) & ~table.missing(name)
        return with_rows(rows, cells, cells._replace(codes=np.where(is_empty_list, 0, -1), words=["[]"]))

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> MultiLabelTarget:
        separator = lists.separator_in(table, name)
        items = lists.items_of(table, name, separator)
        words = items.table.categories(name).words
        if separator == " " and len(table.text(name).words) <= len(words):  # `No Finding` is one label.
            separator = ""
            items = lists.items_of(table, name, separator)
            words = items.table.categories(name).words
        for cells in (table, items.table):
            require_clear_gaps(cells, name, words, has_all_classes(task, cells, name))
        empty_cells: EmptyCells = "none"
        if choices.declared.get(name) != Tags.kind:
            empty_cells = _meaning_of_empty_cells(table, name, items, f"write [] or set `columns` to {{{name}: tags}}")
        if isinstance(task, MultiLabel) and not (task.has_unnamed_classes and task.num_labels == len(words)):
            return cls(name, separator, tuple(map(str, task.classes)), empty_cells)
        if choices.declared.get(name) != Category.kind:
            words = classes_without_slips(items.table, name, items.table.categories(name))
        are_flags = len(words) <= 2 and {word.lower() for word in words} <= {"0", "1", "false", "true"}
        if are_flags and items.lengths.max() > 2:
            table.refuse(name, items.lengths > 2, "holds a flag per label. List the names of the labels that hold.")
        if not 0 < len(words) <= MOST_CATEGORIES:
            limits = f"from 1 to {MOST_CATEGORIES:,} labels, and it has {len(words):,} ({listed(words)})"
            raise ValueError(f"{table}, column {name!r}: multilabel needs {limits}. Correct it, or {LEAVE_OUT}.")
        return cls(name, separator, in_order(words), empty_cells)

    def describe(self) -> str:
        return f"{self.name} ({len(self.classes)} labels: {listed(self.classes, 3)})"

    def row_keys(self, table: Table) -> np.ndarray:
        return set_keys(lists.items_of(table, self.name, self.separator), self.name)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> MultiLabelTarget:
        return self

    def following(self, task: Task) -> MultiLabelTarget:
        is_named = isinstance(task, MultiLabel) and not task.has_unnamed_classes
        return replace(self, classes=tuple(map(str, task.classes or ()))) if is_named else self

    def answered(self, choices: Choices) -> MultiLabelTarget:
        if choices.declared.get(self.name) == Tags.kind:
            return replace(self, empty_cells="none")
        return replace(self, empty_cells="unknown") if "" in (choices.missing_values or ()) else self

    def suits(self, refitted: TargetColumn) -> bool:
        return isinstance(refitted, MultiLabelTarget) and set(refitted.classes) == set(self.classes)

    def unlabelled_rows(self, table: Table) -> np.ndarray:
        if self.empty_cells == "none":  # Only a cell that spells out a missing value, such as NA, is unlabelled.
            return table.gaps(self.name).where(lambda word: word != "")
        return table.missing(self.name)

    def encode(self, table: Table) -> Tensor:
        items = lists.items_of(table, self.name, self.separator)
        if self.empty_cells == "unsettled":
            _meaning_of_empty_cells(table, self.name, items, "write []")
        cells = items.table.categories(self.name)
        codes = category_codes(cells, self.classes)
        unknown = np.isnan(codes) & ~cells.missing
        if unknown.any():
            problem = f"is none of the model's labels ({listed(self.classes, 20)}). Correct or remove it."
            items.table.refuse(self.name, unknown, problem)
        labels = np.zeros((len(table), len(self.classes)), np.float32)
        labels[items.rows[~cells.missing], codes[~cells.missing].astype(int)] = 1
        labels[self.unlabelled_rows(table)] = np.nan
        return torch.from_numpy(labels)

    def signals(self, labels: np.ndarray) -> Signals:
        return {f"{self.name}={label}": partial(_one_label, labels, place) for place, label in enumerate(self.classes)}

    def task(self) -> Task:
        return MultiLabel(len(self.classes), list(self.classes))


def _one_label(labels: np.ndarray, place: int) -> np.ndarray:
    return labels[:, place]


def _meaning_of_empty_cells(table: Table, name: str, items: Items, cure: str) -> EmptyCells:
    """They are unknown if `missing_values` says so, or if other cells show that the table writes [] for no label."""
    lengths = items.lengths[~table.missing(name)]
    if "" in (table.missing_values or ()) or not lengths.all():
        return "unknown"
    empty = table.gaps(name).where(lambda word: not word)
    if empty.any() and len(lengths):
        raise ValueError(
            f"{table.row(int(empty.argmax()))}, column {name!r}: an empty cell may mean that no label holds, or that "
            f"the labels are unknown. If none holds, {cure}. If they are unknown, list the empty word in "
            "`missing_values`, as in ['']."
        )
    return "unsettled"
