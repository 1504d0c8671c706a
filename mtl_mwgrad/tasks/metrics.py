"""Metrics with a figure per column of labels, so that one metric serves a whole group of tasks.

Each `update` takes entries (n, columns) and their `weights` in the same shape: a boolean mask, or numbers with 0 for
a missing label. A figure that the labels do not define is NaN.
"""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from mtl_mwgrad.flow.simplex import widest_float

CALIBRATION_BINS = 15
#: Ranking needs a dozen copies of its probabilities, so it takes about this many at a time.
RANKED_AT_ONCE = 2**20


class ColumnMetric(Metric):
    """The base of the shipped metrics. `compute` returns one figure for each of the `columns`."""

    full_state_update = False

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.columns = columns

    def by_column(self, values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The values and their weights, both (n, columns). If each particle has its own values, the weights repeat."""
        values = values.reshape(-1, self.columns)
        if weights is None:
            return values, torch.ones_like(values, dtype=torch.bool)
        weights = weights.reshape(-1, self.columns)
        if len(weights) != len(values):
            weights = weights.repeat(len(values) // len(weights), 1)
        return values, weights

    def weighted(self, values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """As `by_column`, with the values times their weights. A value of weight 0 may be anything, even NaN."""
        values, weights = self.by_column(values, weights)
        if weights.dtype == torch.bool:
            return values.masked_fill(~weights, 0), weights
        return values.masked_fill(weights == 0, 0) * weights, weights


class Sums(ColumnMetric):
    """Keeps `count` weighted sums per column, so its memory does not grow with the data."""

    sums: Tensor

    def __init__(self, columns: int, count: int = 2) -> None:
        super().__init__(columns)
        self.add_state("sums", torch.zeros(count, columns), "sum")

    def add(self, weights: Tensor | None, *terms: Tensor) -> None:
        """Add the weights to the first sum, and each weighted term to one of the sums that follow."""
        weighted = [self.weighted(term, weights) for term in terms]
        _, weights = weighted[0]
        addends = [weights] + [values for values, _ in weighted]
        self.sums += torch.stack([addend.sum(0, dtype=self.sums.dtype) for addend in addends])

    def add_at(self, indices: Tensor, values: Tensor, weights: Tensor | None) -> None:
        """Add each value to the sum that its index names."""
        values, _ = self.weighted(values, weights)
        self.sums.scatter_add_(0, indices.reshape(values.shape), values.to(self.sums.dtype))

    def compute(self) -> Tensor:
        """By default the figure is the weighted mean of the first term."""
        return self.sums[1] / self.sums[0]


class Mean(Sums):
    def update(self, values: Tensor, weights: Tensor | None = None) -> None:
        self.add(weights, values)


class Accuracy(Sums):
    def update(self, probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        self.add(weights, probabilities.argmax(-1) == labels)


class MeanError(Sums):
    """The mean absolute error for `power` 1, the root mean squared error for 2."""

    def __init__(self, columns: int, power: int) -> None:
        super().__init__(columns)
        self.power = power

    def update(self, values: Tensor, targets: Tensor, weights: Tensor | None = None) -> None:
        self.add(weights, (values - targets).abs() ** self.power)

    def compute(self) -> Tensor:
        return (self.sums[1] / self.sums[0]) ** (1 / self.power)


class R2(Sums):
    def __init__(self, columns: int) -> None:
        super().__init__(columns, 4)

    def update(self, values: Tensor, targets: Tensor, weights: Tensor | None = None) -> None:
        targets = targets.to(self.sums.dtype)
        self.add(weights, (values - targets).square(), targets, targets.square())

    def compute(self) -> Tensor:
        count, errors, total, squares = self.sums
        spread = squares - total.square() / count
        is_constant = spread <= 64 * torch.finfo(spread.dtype).eps * squares  # but for rounding
        return (1 - errors / spread).masked_fill(is_constant, torch.nan)


class CalibrationError(Sums):
    """The expected calibration error, over bins of equal width."""

    def __init__(self, columns: int) -> None:
        super().__init__(columns, 2 + CALIBRATION_BINS)  # the weights, and a last bin for a confidence of 1

    def update(self, probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        confidence, predicted = probabilities.max(-1)
        bins = (confidence.nan_to_num() * CALIBRATION_BINS).long().clamp(0, CALIBRATION_BINS)
        _, entry_weights = self.by_column(confidence, weights)
        self.sums[0] += entry_weights.sum(0)
        self.add_at(1 + bins, confidence - (predicted == labels).to(confidence.dtype), weights)

    def compute(self) -> Tensor:
        return self.sums[1:].abs().sum(0) / self.sums[0]


class _ClassCounts(Sums):
    """Counts for each class how often it is the label, how often it is predicted, and how often it is both."""

    def __init__(self, columns: int, num_classes: int) -> None:
        super().__init__(columns, 3 * num_classes)
        self.num_classes = num_classes

    def update(self, probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        predicted = probabilities.argmax(-1)
        ones = torch.ones_like(labels)
        self.add_at(labels, ones, weights)
        self.add_at(self.num_classes + predicted, ones, weights)
        self.add_at(2 * self.num_classes + labels, predicted == labels, weights)


class F1(_ClassCounts):
    """The F1 of class 1 if there are two, or else the mean over the classes that some labels have and some lack."""

    def compute(self) -> Tensor:
        true, predicted, both = self.sums.split(self.num_classes)
        is_defined = (true > 0) & ((true > 0).sum(0) > 1)
        figures = (2 * both / (true + predicted)).masked_fill(~is_defined, torch.nan)
        return figures[1] if self.num_classes == 2 else figures.nanmean(0)


class MeanIoU(_ClassCounts):
    """Intersection over union, averaged over the classes that are among the labels or the predictions."""

    def compute(self) -> Tensor:
        true, predicted, both = self.sums.split(self.num_classes)
        return (both / (true + predicted - both)).nanmean(0)


class LabelIoU(_ClassCounts):
    """Per label, the intersection over union of its yes. It takes maps (B, labels, ...)."""

    def update(self, probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        weights = None if weights is None else weights.movedim(1, -1)
        super().update(probabilities.movedim(1, -2), labels.movedim(1, -1), weights)

    def compute(self) -> Tensor:
        true, predicted, both = self.sums[1::2]
        return both / (true + predicted - both)


class _Kept(ColumnMetric):
    """Keeps `width` numbers for every entry. It computes (n, columns, width), with NaN where there is no label."""

    rows: list[Tensor]

    def __init__(self, columns: int, width: int) -> None:
        super().__init__(columns)
        self.width = width
        self.add_state("rows", [], "cat")

    def keep(self, values: Tensor, labelled: Tensor) -> None:
        values = values.float().reshape(-1, self.columns, self.width)
        self.rows.append(values.masked_fill(~labelled.reshape(-1, self.columns, 1), torch.nan))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows) if len(self.rows) else self._no_rows()

    def sync(self, *arguments: Any, **keywords: Any) -> None:
        self.rows = self.rows or [self._no_rows()]  # the ranks can gather only tensors that have the same axes
        super().sync(*arguments, **keywords)

    def _no_rows(self) -> Tensor:
        return torch.empty(0, self.columns, self.width, device=self.device)


class Collected(_Kept):
    """Gathers the values that it is given, from all batches and ranks."""

    def update(self, values: Tensor, labelled: Tensor) -> None:
        self.keep(values, labelled)


class _Ranking(_Kept):
    """Ranks each class against the rest. It reports class 1 if there are two, or else the classes' mean."""

    def __init__(self, columns: int, num_classes: int) -> None:
        self.first_class = int(num_classes == 2)
        super().__init__(columns, 2 + num_classes - self.first_class)  # the label, its weight and the probabilities

    def update(self, probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        labels, weights = self.by_column(labels, weights)
        probabilities = probabilities[..., self.first_class :].reshape(*labels.shape, self.width - 2)
        parts = (labels[..., None], weights[..., None], probabilities)
        self.keep(torch.cat([part.float() for part in parts], 2), weights != 0)

    def compute(self) -> Tensor:
        rows = super().compute().nan_to_num().permute(1, 2, 0)  # (columns, width, n)
        labels = rows[:, :1]
        probabilities = rows[:, 2:]
        classes = torch.arange(self.first_class, self.first_class + probabilities.shape[1], device=rows.device)

        # There is one ranking of the n entries for each class of each column.
        is_positive = (labels == classes[:, None]).flatten(0, 1)
        weights = rows[:, 1:2].expand_as(probabilities).flatten(0, 1)
        probabilities = probabilities.flatten(0, 1)
        size = max(RANKED_AT_ONCE // max(rows.shape[2], 1), 1)
        chunks = zip(probabilities.split(size), is_positive.split(size), weights.split(size), strict=True)
        figures = torch.cat([self._figures(*chunk) for chunk in chunks])
        return figures.view(self.columns, -1).nanmean(1)

    def _figures(self, probabilities: Tensor, is_positive: Tensor, weights: Tensor) -> Tensor:
        """The figure of each of r rankings, from tensors (r, n)."""
        keys, order = (-probabilities).contiguous().sort()
        weights = weights.gather(1, order).to(widest_float(weights.device))
        positives = weights * is_positive.gather(1, order)
        running = torch.stack([positives, weights - positives]).cumsum(2)
        running = torch.cat([running.new_zeros(2, len(keys), 1), running], 2)
        above = running.gather(2, torch.searchsorted(keys, keys).expand(2, -1, -1))
        down_to = running.gather(2, torch.searchsorted(keys, keys, right=True).expand(2, -1, -1))
        all_positives, all_negatives = running[..., -1]
        values = self.of_each(above, down_to, all_negatives[:, None]).masked_fill(positives == 0, 0)
        return ((positives * values).sum(1) / all_positives).masked_fill(all_negatives == 0, torch.nan)

    def of_each(self, above: Tensor, down_to: Tensor, all_negatives: Tensor) -> Tensor:
        """What the figure averages over the positives.

        `above` (2, r, n) holds the weight of the positives and of the negatives that outrank each entry. `down_to`
        also counts those that tie with it, and the entry itself.
        """
        raise NotImplementedError


class AUROC(_Ranking):
    def of_each(self, above: Tensor, down_to: Tensor, all_negatives: Tensor) -> Tensor:
        return 1 - (above[1] + down_to[1]) / (2 * all_negatives)


class AveragePrecision(_Ranking):
    def of_each(self, above: Tensor, down_to: Tensor, all_negatives: Tensor) -> Tensor:
        return down_to[0] / down_to.sum(0)
