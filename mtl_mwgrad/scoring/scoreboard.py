"""The metrics of one pass over the validation or test data."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.figures import Figures, TaskFigures, is_defined
from mtl_mwgrad.scoring.task_metric import task_metrics
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ensemble.objectives import AddedLoss, added_losses, every_groups_outputs
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.labels import Labels
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task


class ScoredGroup(NamedTuple):
    """A group's outputs and labels in one batch."""

    place: int  # among the ensemble's groups
    outputs: Tensor  # (m, B, ...)
    labels: Labels


class Scored(NamedTuple):
    """The ensemble's outputs on a batch."""

    examples: int
    groups: list[ScoredGroup]  # those for which the batch has targets
    losses: dict[str, AddedLoss]

    def of_particle(self, index: int) -> "Scored":
        groups = [group._replace(outputs=group.outputs[index : index + 1]) for group in self.groups]
        losses = {name: loss._replace(values=loss.values[index]) for name, loss in self.losses.items()}
        return Scored(self.examples, groups, losses)


def scored(ensemble: Ensemble, part: Part) -> Scored:
    """Run the ensemble. If the tasks differ in their rows, as graphs and nodes do, the fewest are the examples."""
    features = ensemble.features(part.inputs)
    groups = []
    for place, group in enumerate(ensemble.groups):
        targets = group.targets(part.targets)
        if targets is not None:
            outputs = ensemble.head_outputs(place, features, part.inputs, targets)
            groups.append(ScoredGroup(place, outputs, group.labels(outputs, targets, part.weights)))
    known = {group.place: group.outputs for group in groups}
    every = every_groups_outputs(ensemble, features, part, known) if ensemble.losses else list(known.values())
    rows = [outputs.shape[1] for outputs in every]
    if not any(rows):
        return Scored(0, [], {})
    losses = added_losses(ensemble, ensemble.by_task(every), part) if ensemble.losses else {}
    return Scored(min(rows), groups, losses)


class Scoreboard:
    """Counts each labelled entry once, with its row's weight. `only` names the metrics to keep, by default all."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks, only: Collection[str] = ()) -> None:
        self.ensemble = ensemble
        self.device = device
        self.ranks = ranks
        self._examples = 0
        self._groups = [_GroupScores(group, device, only) for group in ensemble.groups]
        #: Per further loss (2,): its sum over the rows, and their number.
        self._added = {name: torch.zeros(2, dtype=widest_float(device), device=device) for name in ensemble.losses}

    def update(self, batch: Scored) -> None:
        self._examples += batch.examples
        for name, loss in batch.losses.items():
            self._added[name][0] += loss.rows * loss.values.mean()
            self._added[name][1] += loss.rows
        for place, outputs, labels in batch.groups:
            self._groups[place].update(outputs, labels)

    def compute(self) -> tuple[int, Figures]:
        """The number of examples, and each task's figures. Every rank must call it."""
        examples = int(self.ranks.sum(torch.tensor(self._examples).to(self.device)))
        figures = self.ensemble.by_name(scores.compute(self.ranks) for scores in self._groups)
        for name, sums in self._added.items():
            total, rows = self.ranks.sum(sums).tolist()
            figures[name] = {"loss": total / rows, "labels": int(rows)} if rows else {"labels": 0}
        return examples, figures


class _GroupScores:
    """The metrics, the losses and the numbers of labels of one group of k tasks."""

    def __init__(self, group: TaskGroup, device: torch.device, only: Collection[str]) -> None:
        self.group = group
        self.metrics = {key: metric for key, metric in task_metrics(group, device).items() if not only or key in only}
        self.losses = torch.zeros(len(group), dtype=widest_float(device), device=device)
        self.weights = torch.zeros_like(self.losses)
        self.counts = torch.zeros_like(self.losses, dtype=torch.long)

    def update(self, outputs: Tensor, labels: Labels) -> None:
        self.losses += self.group.summed_losses(outputs, labels) / len(outputs)
        self.weights += self.group.totals(labels.weighted(labels.in_loss))
        self.counts += self.group.label_counts(labels)
        for metric in self.metrics.values():
            metric.update(outputs, labels)

    def compute(self, ranks: Ranks) -> list[TaskFigures]:
        """Each member's figures. One without a label has only their number."""
        counts = ranks.sum(self.counts).tolist()
        if not any(counts):
            return [{"labels": 0} for _ in counts]
        columns = {key: metric.compute(ranks).tolist() for key, metric in self.metrics.items()}
        losses, weights = ranks.sum(torch.stack([self.losses, self.weights]))
        columns["loss"] = (losses / weights).tolist()
        of_members = []
        for place, (task, count) in enumerate(zip(self.group.members, counts, strict=True)):
            reported = task.report({key: values[place] for key, values in columns.items()}) if count else {}
            figures: dict[str, Any] = {key: value if is_defined(value) else None for key, value in reported.items()}
            of_members.append(figures | {"labels": count})
        return of_members


def mean_loss(figures: Figures, priorities: Tensor | None = None) -> float:
    """The ensemble's NLL, or else the loss, averaged over the tasks in proportion to their `priorities` (K,)."""
    losses = {name: _loss(of_task) for name, of_task in figures.items() if of_task["labels"]}
    return _weighted_mean(losses, figures, priorities)


def mean_score(figures: Figures, tasks: Mapping[str, Task], priorities: Tensor | None = None) -> float:
    """Like `mean_loss`, but numbers count with the logarithm of their mean absolute error, also in nats.

    A Gaussian's NLL grows with the square of an outlier, so one of those would decide the mean of all tasks.
    """
    scores = {name: _score(tasks.get(name), of_task) for name, of_task in figures.items() if of_task["labels"]}
    return _weighted_mean(scores, figures, priorities)


def _loss(of_task: TaskFigures) -> float:
    loss = of_task.get("nll", of_task["loss"])
    return math.nan if loss is None else loss


def _score(task: Task | None, of_task: TaskFigures) -> float:
    if isinstance(task, Regression) and of_task.get("mae"):
        return math.log(of_task["mae"])
    return _loss(of_task)


def _weighted_mean(values: Mapping[str, float], names: Collection[str], priorities: Tensor | None) -> float:
    """The `priorities` are in the order of the `names`. A value whose priority is 0 does not count, even if NaN."""
    shares = dict.fromkeys(names, 1.0) if priorities is None else dict(zip(names, priorities.tolist(), strict=True))
    counted = [name for name in values if shares[name]]
    if not counted:
        return math.nan
    return sum(shares[name] * values[name] for name in counted) / sum(shares[name] for name in counted)
