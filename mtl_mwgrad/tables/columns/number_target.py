"""A target column of numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import Signals, TargetColumn
from mtl_mwgrad.tables.columns.duration import Duration
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: The skewness beyond which a target that is never negative may be easier to learn as its logarithm.
LONG_TAIL = 1.0


@dataclass(frozen=True)
class NumberTarget(TargetColumn):
    """`cells` reads the column. The other fields but `is_long_tailed` are the arguments of its `Regression`."""

    kind = "regression"
    cells: Number
    mean: float | None = None
    std: float | None = None
    minimum: float | None = None
    log_offset: float | None = None
    is_long_tailed: bool = False

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices, task: Task | None) -> NumberTarget:
        kind_of_cells = Duration if Duration.matches(table, name) else Number
        return cls(name, kind_of_cells.detect(table, name, choices))

    def describe(self) -> str:
        return self.cells.describe() + ("" if self.log_offset is None else " (on a logarithmic scale)")

    def row_keys(self, table: Table) -> np.ndarray:
        return self.cells.row_keys(table)

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> NumberTarget:
        return self.scaled_to(self.cells.values(table)[train], self.name in choices.log_targets)

    def scaled_to(self, labels: np.ndarray, logarithmic: bool) -> NumberTarget:
        """The column with the scale of the training `labels`, or of their logarithm."""
        known = labels[~np.isnan(labels)]
        never_negative = bool(known.min() >= 0)
        is_long_tailed = never_negative and len(np.unique(known)) > 2 and _skewness(known) > LONG_TAIL
        offset = None
        if logarithmic:
            if not never_negative or not known.any():
                raise ValueError(f"The target {self.name!r} has no logarithm. Leave it out of `log_targets`.")
            # Zero must have a logarithm too, and one that is not far below those of the other labels.
            small = float(np.quantile(known[known > 0], 0.05))
            offset = small if known.min() == 0 else small / 100
            labels = np.log(labels + offset)
        return replace(
            self,
            mean=float(np.nanmean(labels)),
            std=float(np.nanstd(labels)) or 1.0,
            minimum=0.0 if never_negative else None,
            log_offset=offset,
            is_long_tailed=is_long_tailed,
        )

    def unfitted(self) -> NumberTarget:
        return NumberTarget(self.name, self.cells)

    def following(self, task: Task) -> NumberTarget:
        if not isinstance(task, Regression) or task.measures_targets or task.entry_shape:
            return self
        mean, std = task.mean_and_std
        column = replace(self, minimum=task.minimum, log_offset=task.log_offset)
        return column if self._has_scale(mean, std) else replace(column, mean=mean, std=std)

    def _has_scale(self, mean: float, std: float) -> bool:
        """Whether the column has this scale but for rounding, which must not make it a different column."""
        if self.mean is None or self.std is None:
            return False
        return np.allclose([mean, std], [self.mean, self.std], rtol=1e-12, atol=0)

    def suits(self, refitted: TargetColumn) -> bool:
        return isinstance(refitted, NumberTarget) and (self.minimum is None or refitted.minimum is not None)

    def encode(self, table: Table) -> Tensor:
        values = torch.tensor(self.cells.values(table))
        return values.float() if torch.backends.mps.is_available() else values  # Apple's GPUs have no float64.

    def signals(self, labels: np.ndarray) -> Signals:
        return {self.name: lambda: labels}

    def task(self) -> Task:
        return Regression(self.mean, self.std, minimum=self.minimum, log_offset=self.log_offset)


def _skewness(values: np.ndarray) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
