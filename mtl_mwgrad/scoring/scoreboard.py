"""The metrics of one pass over the validation or test data."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.task_metric import task_metrics
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ensemble.objectives import AddedLoss, added_losses, every_groups_outputs
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.labels import Labels
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task

#: Per task, its figures by name. None is a figure that the labels do not define.
Figures = dict[str, dict[str, Any]]


class Scored(NamedTuple):
    """The ensemble's outputs on a batch."""

    examples: int
    groups: list[tuple[int, Tensor, Labels]]  # each group that has targets: its index, outputs (m, B, ...), labels
    losses: dict[str, AddedLoss]

    def of_particle(self, index: int) -> "Scored":
        groups = [(place, outputs[index : index + 1], labels) for place, outputs, labels in self.groups]
        losses = {name: loss._replace(values=loss.values[index]) for name, loss in self.losses.items()}
        return Scored(self.examples, groups, losses)


def scored(ensemble: Ensemble, part: Part) -> Scored:
    """Where the tasks differ in their rows, as graphs and their nodes do, the fewest are the examples."""
    features = ensemble.features(part.inputs)
    groups = []
    known = {}
    for index, group in enumerate(ensemble.groups):
        if (targets := group.targets(part.targets)) is not None:
            outputs = known[index] = ensemble.head_outputs(index, features, part.inputs, targets)
            groups.append((index, outputs, group.labels(outputs, targets, part.weights)))
    every = every_groups_outputs(ensemble, features, part, known) if ensemble.losses else list(known.values())
    if not any(outputs.shape[1] for outputs in every):
        return Scored(0, [], {})
    losses = added_losses(ensemble, ensemble.by_task(every), part) if ensemble.losses else {}
    return Scored(min(outputs.shape[1] for outputs in every), groups, losses)


class Scoreboard:
    """Counts each labelled entry once, with its row's weight. `only` names the metrics to keep, by default all."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks, only: Collection[str] = ()) -> None:
        self.ensemble, self.device, self.ranks, self.examples = ensemble, device, ranks, 0
        self.metrics = [
            {key: metric for key, metric in task_metrics(group, device, ranks).items() if not only or key in only}
            for group in ensemble.groups
        ]
        # Per group (2, k): the sum of the losses, and of their weights.
        self.losses = [
            torch.zeros(2, len(group), dtype=widest_float(device), device=device) for group in ensemble.groups
        ]
        # Per group (3, k): the losses, the labelled entries, and the batches in which each entry was a label.
        self.counts = [torch.zeros(len(group), dtype=torch.long, device=device) for group in ensemble.groups]
        # Per further loss (2,): its sum over the rows, and their number.
        self.added = {name: torch.zeros(2, dtype=widest_float(device), device=device) for name in ensemble.losses}

    def update(self, batch: Scored) -> None:
        self.examples += batch.examples
        for name, (values, rows) in batch.losses.items():
            self.added[name][0] += rows * values.mean()
            self.added[name][1] += rows
        for index, outputs, labels in batch.groups:
            group, losses, counts = self.ensemble.groups[index], self.losses[index], self.counts[index]
            losses[0] += group.summed_losses(outputs, labels) / len(outputs)
            losses[1] += group.totals(labels.weighted(labels.in_loss))
            counts += group.label_counts(labels)
            for metric in self.metrics[index].values():
                metric.update(outputs, labels)

    def compute(self) -> tuple[int, Figures]:
        """The number of examples, and each task's figures."""
        examples = int(self.ranks.sum(torch.tensor(self.examples).to(self.device)))
        figures = self.ensemble.by_name(map(self._of_group, range(len(self.metrics))))
        for name, sums in self.added.items():
            total, rows = self.ranks.sum(sums).tolist()
            figures[name] = ({"loss": total / rows} if rows else {}) | {"labels": int(rows)}
        return examples, figures

    def _of_group(self, index: int) -> Iterator[dict[str, Any]]:
        group, labels = self.ensemble.groups[index], self.ranks.sum(self.counts[index]).tolist()
        columns = {key: metric.compute().tolist() for key, metric in self.metrics[index].items() if any(labels)}
        total_loss, total_weight = self.ranks.sum(self.losses[index])
        columns["loss"] = (total_loss / total_weight).tolist()
        for place, (task, count) in enumerate(zip(group.members, labels, strict=True)):
            figures = task.report({key: values[place] for key, values in columns.items()}) if count else {}
            yield {key: None if value != value else value for key, value in figures.items()} | {"labels": count}


def mean_loss(figures: Figures, priorities: Tensor | None = None) -> float:
    """The ensemble's NLL, or else the loss, averaged over the tasks in proportion to their `priorities` (K,)."""
    return _mean(figures, priorities, lambda _, of_task: of_task.get("nll", of_task["loss"]))


def mean_score(figures: Figures, tasks: Mapping[str, Task], priorities: Tensor | None = None) -> float:
    """Like `mean_loss`, but numbers count with the logarithm of their mean absolute error, also in nats.

    A Gaussian's NLL grows with the square of an outlier, so one of those would decide the mean of all tasks.
    """

    def score(name: str, of_task: dict[str, Any]) -> float | None:
        if isinstance(tasks.get(name), Regression) and of_task.get("mae"):
            return math.log(of_task["mae"])
        return of_task.get("nll", of_task["loss"])

    return _mean(figures, priorities, score)


def _mean(figures: Figures, priorities: Tensor | None, figure: Callable[[str, dict[str, Any]], Any]) -> float:
    """Over the tasks that have labels and a priority above 0."""
    shares = dict(zip(figures, [1] * len(figures) if priorities is None else priorities.tolist(), strict=True))
    values = {name: figure(name, figures[name]) for name in figures if figures[name]["labels"] and shares[name]}
    if not values or None in values.values():
        return math.nan
    return sum(shares[name] * value for name, value in values.items()) / sum(shares[name] for name in values)
