"""A table's target columns. What is fitted on one is its mean and standard deviation, or its class names."""

import logging
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.data.reading.cells import Cells, Table
from mtl_mwgrad.data.tables.encoder import category_codes
from mtl_mwgrad.data.tables.inputs import vocabulary
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification, are_indices
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import MISSING, Task

log = logging.getLogger(__name__)

_LEAVE_OUT = "leave it out of `targets` (of a pattern, with `ignore`)"


def fit_classes(table: Table, name: str, kind: str, is_declared: bool) -> list[str]:
    """From all rows: a class that training lacks must count as a mistake, not go unscored."""
    classes = vocabulary(table, name, _class_cells(table, name), is_declared)
    if len(classes) < 2 or (kind == "binary" and len(classes) > 2):
        raise ValueError(
            f"{table}, column {name!r}: {kind} needs {'exactly' if kind == 'binary' else 'at least'} two classes, "
            f"and it has {len(classes)} ({listed(classes)}). Correct the column or its kind, or {_LEAVE_OUT}."
        )
    return classes


def adopt_classes(table: Table, name: str, classes: list[str]) -> list[str]:
    """A model's `classes`. If they are mere indices, the column's own names take their places in order."""
    cells = _class_cells(table, name)
    if are_indices(classes) and len(cells.words) == len(classes) and set(cells.words) != set(classes):
        classes = vocabulary(table, name, cells, is_declared=True)
        log.info("%s: the model's classes have no names, and are taken to be %s.", name, listed(classes))
    return classes


def settled_by(task: Task, fitted: list | None) -> list | None:
    """What a model's task says of its target. Where it has neither names nor a scale, what was `fitted` stays."""
    if isinstance(task, Regression):
        return fitted or [None, None] if task.mean is None else [task.mean, task.std]
    classes = [str(name) for name in getattr(task, "classes", [])]
    by_position = fitted is not None and len(fitted) == len(classes) and are_indices(classes)
    return fitted if by_position else classes or None


def fits(kind: str, fitted: list | None) -> bool:
    """Whether `fitted` is a scale for a regression, or else names of classes."""
    return fitted is not None and isinstance(fitted[0], str) != (kind == "regression")


def fit_scale(table: Table, name: str, train: np.ndarray) -> list[float]:
    values = table.numbers(name)[train]
    return [float(np.nanmean(values)), float(np.nanstd(values)) or 1.0]


def require_labels(table: Table, names: Collection[str], train: np.ndarray) -> None:
    """Refuse a target that training could not learn, and say how many labels are missing."""
    gaps: dict[str, int] = {}
    spellings: list[str] = []
    for name in names:
        missing = table.missing(name)
        if missing[train].all():
            raise ValueError(f"{table}, column {name!r}: no training row has a label. Add some, or {_LEAVE_OUT}.")
        if missing.any():
            gaps[name] = missing.sum()
            spellings += table.spelled(name).distinct(missing)
    if gaps:
        counts = listed((f"{name} {count:,}" for name, count in gaps.items()), 4)
        words = listed(map(repr, dict.fromkeys(spellings)))
        log.info("%s labels are missing (%s): %s.", f"{sum(gaps.values()):,}", words, counts)


def make_task(kind: str, fitted: list, prior: list[float] | None = None) -> Task:
    if kind == "regression":
        return Regression(*fitted)
    prior = prior if prior and len(prior) == len(fitted) else None
    if kind == "binary" and len(fitted) == 2:
        return Binary(fitted, prior=prior)
    return Classification(len(fitted), fitted, prior=prior)


def fit_prior(labels: Tensor, count: int) -> list[float]:
    """The classes' shares, as if each had one more example."""
    counts = labels[labels != MISSING].bincount(minlength=count) + 1
    return [float(f"{share:.3g}") for share in (counts / counts.sum()).tolist()]


def read_numbers(table: Table, name: str) -> Tensor:
    values = torch.tensor(table.numbers(name))
    return values.float() if torch.backends.mps.is_available() else values  # Apple's GPUs have no float64


def read_classes(table: Table, name: str, classes: list[str]) -> Tensor:
    cells = table.categories(name)
    codes = category_codes(cells, classes)
    if (unknown := np.isnan(codes) & cells.where(lambda word: word != str(MISSING))).any():
        table.refuse(name, unknown, f"is none of the model's classes ({listed(classes, 20)}). Correct or empty it.")
    return torch.tensor(codes).nan_to_num(MISSING).long()


def _class_cells(table: Table, name: str) -> Cells:
    if table.missing_values is None and (doubtful := table.spelled(name).where(lambda w: w.lower() == "none")).any():
        table.refuse(name, doubtful, "may be a class or a missing label. List the missing ones in `missing_values`.")
    return table.categories(name).map(lambda word: None if word == str(MISSING) else word)
