"""A table's target columns, and its split."""

import logging

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import seeded
from mtl_mwgrad.data.tables.cells import Table
from mtl_mwgrad.data.tables.encoder import category_codes
from mtl_mwgrad.data.tables.inputs import vocabulary
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import MISSING, Task

log = logging.getLogger(__name__)

_SPLIT_NAMES = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}


def fit_target(table: Table, name: str, kind: str, train: np.ndarray, is_declared: bool) -> list:
    """The training rows' mean and standard deviation, or the class names.

    Class names come from all rows: a class that training lacks must count as a mistake, not go unscored.
    """
    missing = table.text(name).isna()
    if missing[train].all():
        raise ValueError(f"{table.path}, column {name!r}: no training row has a label. Remove it from `targets`.")
    if missing.any():
        spellings = ", ".join(repr(word) for word in table.spelled(name)[missing].unique())
        log.info("%s: %d labels are missing (%s).", name, missing.sum(), spellings)
    if kind == "regression":
        values = table.numbers(name)[train]
        return [float(np.nanmean(values)), float(np.nanstd(values)) or 1.0]
    if table.missing_values is None and (doubtful := table.spelled(name).str.lower() == "none").any():
        table.refuse(name, doubtful, "may be a class or a missing label. List the missing ones in `missing_values`.")
    cells = table.categories(name)
    classes = vocabulary(table, name, cells.mask(cells == str(MISSING)), is_declared)
    if len(classes) < 2 or (kind == "binary" and len(classes) > 2):
        raise ValueError(
            f"{table.path}, column {name!r}: {kind} needs {'exactly' if kind == 'binary' else 'at least'} two classes, "
            f"and it has {len(classes)} ({', '.join(classes[:8])}). Correct the column or its kind."
        )
    return classes


def make_task(kind: str, fitted: list) -> Task:
    if kind == "regression":
        return Regression(*fitted)
    return Binary(fitted) if kind == "binary" else Classification(len(fitted), fitted)


def read_target(table: Table, name: str, kind: str, fitted: list) -> Tensor:
    if kind == "regression":
        values = torch.tensor(table.numbers(name))
        return values.float() if torch.backends.mps.is_available() else values  # Apple's GPUs have no float64
    cells = table.categories(name)
    codes = category_codes(cells, fitted)
    if (unknown := np.isnan(codes) & (cells != str(MISSING)).fillna(False)).any():
        table.refuse(name, unknown, f"is none of the model's classes ({', '.join(fitted[:20])}). Correct or empty it.")
    return torch.tensor(codes).nan_to_num(MISSING).long()


def split_by_column(table: Table, name: str) -> np.ndarray:
    """Each row's split."""
    spellings = {word: split for split, words in _SPLIT_NAMES.items() for word in words}
    splits: pd.Series = table.spelled(name).str.lower().map(spellings)
    if splits.isna().any():
        table.refuse(name, splits.isna(), "is not a split. Write train, val or test.")
    return splits.to_numpy(str)


def split_by_seed(rows: int, val_fraction: float, test_fraction: float, seed: int) -> np.ndarray:
    """The test rows do not depend on `val_fraction`."""
    place = torch.randperm(rows, generator=seeded(seed)).numpy()
    test, val = round(rows * test_fraction), round(rows * val_fraction)
    return np.select([place < test, place < test + val], ["test", "val"], "train")
