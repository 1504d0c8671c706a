"""Metrics with a figure per column of labels, so that one metric serves any number of like tasks.

Each `update` takes the entries with their columns last, and `labelled`, which marks those that count. A figure that
the labels do not define is NaN.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torchmetrics import Metric
from torchmetrics.functional.classification import multilabel_auroc, multilabel_f1_score
from torchmetrics.utilities import dim_zero_cat

from mtl_mwgrad.tasks.task import MISSING

CALIBRATION_BINS = 15


class ColumnMetric(Metric):
    full_state_update = False

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.columns = columns

    def masked(self, values: Tensor, labelled: Tensor | None, filler: float = 0) -> tuple[Tensor, Tensor]:
        """The values and their mask, both (n, columns). There may be values for each particle in turn."""
        values = values.reshape(-1, self.columns)
        if labelled is None:
            return values, torch.ones_like(values, dtype=torch.bool)
        labelled = labelled.reshape(-1, self.columns)
        labelled = labelled.repeat(len(values) // max(len(labelled), 1), 1)
        return values.masked_fill(~labelled, filler), labelled


class _Sums(ColumnMetric):
    """Its memory does not grow with the data."""

    sums: Tensor

    def __init__(self, columns: int, count: int = 2) -> None:
        super().__init__(columns)
        self.add_state("sums", torch.zeros(count, columns), "sum")

    def add(self, labelled: Tensor | None, *terms: Tensor) -> None:
        """The first sum counts the entries."""
        values, masks = zip(*(self.masked(term, labelled) for term in terms), strict=True)
        self.sums += torch.stack([own.sum(0, dtype=self.sums.dtype) for own in (masks[0], *values)])


class Mean(_Sums):
    def update(self, values: Tensor, labelled: Tensor | None = None) -> None:
        self.add(labelled, values)

    def compute(self) -> Tensor:
        return self.sums[1] / self.sums[0]


class Accuracy(Mean):
    def update(self, probabilities: Tensor, labels: Tensor, labelled: Tensor | None = None) -> None:  # type: ignore[override]
        self.add(labelled, probabilities.argmax(-1) == labels)


class MeanError(_Sums):
    """The mean absolute error for `power` 1, the root mean squared error for 2."""

    def __init__(self, columns: int, power: int) -> None:
        super().__init__(columns)
        self.power = power

    def update(self, values: Tensor, targets: Tensor, labelled: Tensor | None = None) -> None:
        self.add(labelled, (values - targets).abs() ** self.power)

    def compute(self) -> Tensor:
        return (self.sums[1] / self.sums[0]) ** (1 / self.power)


class R2(_Sums):
    def __init__(self, columns: int) -> None:
        super().__init__(columns, 4)

    def update(self, values: Tensor, targets: Tensor, labelled: Tensor | None = None) -> None:
        targets = targets.to(self.sums.dtype)
        self.add(labelled, (values - targets).square(), targets, targets.square())

    def compute(self) -> Tensor:
        count, errors, total, squares = self.sums
        spread = squares - total.square() / count
        return (1 - errors / spread).masked_fill(spread <= 64 * torch.finfo(spread.dtype).eps * squares, torch.nan)


class CalibrationError(_Sums):
    """The expected calibration error, over bins of equal width."""

    def __init__(self, columns: int) -> None:
        super().__init__(columns, 2 + CALIBRATION_BINS)  # the count, and a last bin for a confidence of 1

    def update(self, probabilities: Tensor, labels: Tensor, labelled: Tensor | None = None) -> None:
        confidence, predicted = probabilities.max(-1)
        excess, mask = self.masked(confidence - (predicted == labels).to(confidence.dtype), labelled)
        bins = (confidence.nan_to_num() * CALIBRATION_BINS).long().clamp(0, CALIBRATION_BINS).reshape(excess.shape)
        self.sums[0] += mask.sum(0)
        self.sums.scatter_add_(0, 1 + bins, excess.to(self.sums.dtype))

    def compute(self) -> Tensor:
        return self.sums[1:].abs().sum(0) / self.sums[0]


class Collected(ColumnMetric):
    """Keeps every value (n, columns), with NaN where there is no label."""

    rows: list[Tensor]

    def __init__(self, columns: int, width: int = 1) -> None:
        super().__init__(columns)
        self.width = width
        self.add_state("rows", [], "cat")

    def update(self, values: Tensor, labelled: Tensor | None = None) -> None:
        self.rows.append(self.masked(values.float(), labelled, torch.nan)[0])

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows)

    def sync(self, *arguments: Any, **keywords: Any) -> None:
        if not self.rows:  # the ranks can gather only tensors that have the same axes
            self.rows.append(torch.empty(0, self.columns * self.width, device=self.device))
        super().sync(*arguments, **keywords)


class OneAgainstRest(Collected):
    """One of torchmetrics' multi-label figures: for class 1 of two, else the mean over the classes that define it."""

    def __init__(self, columns: int, num_classes: int, figure: Callable[..., Any]) -> None:
        super().__init__(columns, 2 if num_classes == 2 else 1 + num_classes)
        self.figure = figure

    def update(self, probabilities: Tensor, labels: Tensor, labelled: Tensor | None = None) -> None:  # type: ignore[override]
        if self.figure is multilabel_f1_score:
            probabilities = one_hot(probabilities.argmax(-1), probabilities.shape[-1])
        labels = self.masked(labels, labelled, MISSING)[0]
        scores = probabilities[..., 1 - self.width :].reshape(*labels.shape, self.width - 1)
        self.rows.append(torch.cat([labels[..., None].float(), scores.float()], 2).flatten(1))

    def compute(self) -> Tensor:
        scores, truth = (part.cpu() for part in self.scores_and_truth())
        defined = (truth == 0).any(0) & (truth == 1).any(0)
        figures = torch.full(defined.shape, torch.nan)
        if count := int(defined.sum()):
            options = {"average": None, "ignore_index": MISSING, "validate_args": False}
            figures[defined] = self.figure(scores[:, defined], truth[:, defined], count, **options).float()
        return figures.view(self.columns, -1).nanmean(1)

    def scores_and_truth(self) -> tuple[Tensor, Tensor]:
        """Both (n, columns × classes)."""
        rows = dim_zero_cat(self.rows).unflatten(1, (self.columns, self.width))
        labels, scores = rows[..., :1].long(), rows[..., 1:]
        classes = torch.arange(self.width - 1, device=rows.device) + (self.width == 2)
        return scores.flatten(1), (labels == classes).long().masked_fill(labels == MISSING, MISSING).flatten(1)


class BatchAUROC(OneAgainstRest):
    """torchmetrics' AUROC without its loop over the columns, which would take longer than a training step."""

    def __init__(self, columns: int) -> None:
        super().__init__(columns, 2, multilabel_auroc)

    def compute(self) -> Tensor:
        scores, truth = (part.T.contiguous() for part in self.scores_and_truth())
        truth = truth.gather(1, scores.argsort(stable=True))  # a tie counts by its order, not as a half
        negatives, positives = truth == 0, truth == 1
        return (negatives.cumsum(1) * positives).sum(1) / (negatives.sum(1) * positives.sum(1))
