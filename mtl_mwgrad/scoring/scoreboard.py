"""The metrics of one pass over the validation or test data."""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import Labels
from mtl_mwgrad.tasks.metrics import ColumnMetric
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.scoring import update_metric
from mtl_mwgrad.tasks.task import Task

#: Per task, its figures by name. None is a figure that the labels do not define.
Figures = dict[str, dict[str, Any]]


class Scored(NamedTuple):
    """The ensemble's outputs on a batch."""

    examples: int
    groups: list[tuple[int, Tensor, Labels]]  # each group that has targets: its index, outputs (m, B, ...), labels


def scored(ensemble: Ensemble, part: Part, most: int | None = None) -> Scored:
    """Examples beyond `most` are a sampler's padding."""
    features, rows = ensemble.features(part.inputs), slice(most)

    def groups() -> Iterator[tuple[int, Tensor, Labels]]:
        for index, group in enumerate(ensemble.groups):
            if (targets := group.targets(part.targets)) is not None:
                outputs = ensemble.head_outputs(index, features, part.inputs, targets)
                yield index, outputs[:, rows], group.labels(outputs, targets).rows(rows)

    examples = len(range(features.shape[1])[rows])
    return Scored(examples, list(groups()) if examples else [])


class Scoreboard:
    """Counts each labelled entry once. `only` names the metrics to keep, by default all."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks, only: Collection[str] = ()) -> None:
        self.ensemble, self.device, self.ranks, self.examples = ensemble, device, ranks, 0
        made = [group.task.make_metrics() for group in ensemble.groups]
        self.metrics = [
            {key: placed(metric, device, ranks) for key, metric in own.items() if key in (only or own)} for own in made
        ]
        self.losses = [torch.zeros(len(group), dtype=widest_float(device), device=device) for group in ensemble.groups]
        # Per group (2, k): the losses that were summed, and the labels behind them.
        self.counts = [torch.zeros(2, len(group), dtype=torch.long, device=device) for group in ensemble.groups]

    def update(self, batch: Scored) -> None:
        self.examples += batch.examples
        for index, outputs, labels in batch.groups:
            group = self.ensemble.groups[index]
            self.losses[index] += group.summed_losses(outputs, labels) / len(outputs)
            self.counts[index] += torch.stack([group.counts(labels.scored), group.counts(labels.entries)])
            for key, metric in self.metrics[index].items():
                update_metric(group.task, key, metric, outputs, labels)

    def compute(self) -> tuple[int, Figures]:
        """The number of examples, and each task's figures."""
        examples = int(self.ranks.sum(torch.tensor(self.examples).to(self.device)))
        return examples, self.ensemble.by_name(map(self._of_group, range(len(self.metrics))))

    def _of_group(self, index: int) -> Iterator[dict[str, Any]]:
        group, counts = self.ensemble.groups[index], self.ranks.sum(self.counts[index])
        labels = counts[1].tolist()
        columns = {
            key: computed(key, own, len(group)).tolist() for key, own in self.metrics[index].items() if any(labels)
        }
        columns["loss"] = (self.ranks.sum(self.losses[index]) / counts[0]).tolist()
        for place, (task, count) in enumerate(zip(group.members, labels, strict=True)):
            own = task.report({key: values[place] for key, values in columns.items()}) if count else {}
            yield {key: None if value != value else value for key, value in own.items()} | {"labels": count}


def computed(key: str, metric: Metric, count: int) -> Tensor:
    """The metric's figure (count,) for each of `count` tasks; NaN where the labels do not define it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # such as that this rank alone had no label
        try:
            value = metric.compute()
        except ValueError as error:
            if "at least two samples" not in str(error):
                raise
            value = torch.tensor(torch.nan)
    if isinstance(metric, ColumnMetric):
        return value.reshape(count, -1).nanmean(1)
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise ValueError(f"The metric {key!r} must compute one number: give it an `average`.")
    # Of labels with one class, torchmetrics warns and gives 0.
    has_one_class = any(
        str(warning.message).startswith(("No positive samples", "No negative samples")) for warning in caught
    )
    return value.reshape(1) * (torch.nan if has_one_class and ".Binary" in str(type(metric)) else 1)


def placed(metric: Metric, device: torch.device, ranks: Ranks) -> Metric:
    # A user's task may hand out the same metric twice.
    metric = metric.set_dtype(widest_float(device)) if isinstance(metric, ColumnMetric) else metric.clone()
    # A process group may outlive the run that made it: only the ranks of this run count.
    metric.distributed_available_fn = lambda: ranks.size > 1
    return metric.to(device)


def mean_loss(figures: Figures) -> float:
    """The ensemble's NLL, or else the loss, averaged over the tasks."""
    return _mean([own.get("nll", own["loss"]) for own in figures.values() if own["labels"]])


def mean_score(figures: Figures, tasks: Mapping[str, Task]) -> float:
    """Like `mean_loss`, but numbers count with the logarithm of their mean absolute error, also in nats.

    A Gaussian's NLL grows with the square of an outlier, so one of those would decide the mean of all tasks.
    """

    def score(task: Task, own: dict[str, Any]) -> float | None:
        if isinstance(task, Regression) and own.get("mae"):
            return math.log(own["mae"])
        return own.get("nll", own["loss"])

    return _mean([score(tasks[name], own) for name, own in figures.items() if own["labels"]])


def _mean(values: list[Any]) -> float:
    return sum(values) / len(values) if values and None not in values else math.nan
