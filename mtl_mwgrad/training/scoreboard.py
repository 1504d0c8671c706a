"""The metrics of one pass over the validation or test data."""

import math
import warnings
from collections.abc import Mapping
from itertools import islice

import torch
from torch import Tensor
from torchmetrics import Metric, R2Score

from mtl_mwgrad.tasks.task import Task, mean_metric, particle_losses
from mtl_mwgrad.training.ranks import Ranks


class Scoreboard:
    """Counts each labelled example once.

    Args:
        size: How many examples this rank really has. Any beyond are a sampler's padding.
    """

    def __init__(self, tasks: Mapping[str, Task], device: torch.device, ranks: Ranks, size: int | None) -> None:
        self.tasks, self.device, self.ranks, self.size = tasks, device, ranks, size
        self.metrics = {name: make_metrics(task, device, ranks) for name, task in tasks.items()}
        self.losses = {name: _placed(mean_metric(), device, ranks) for name in tasks}
        self.examples = 0
        self.labels = dict.fromkeys(tasks, 0)

    def update(self, outputs: Mapping[str, Tensor], targets: Mapping[str, Tensor]) -> None:
        """`outputs` holds (m, B, ...) per task."""
        real = next(iter(outputs.values())).shape[1]
        if self.size is not None:
            real = min(real, self.size - self.examples)
        self.examples += real
        for name, task in self.tasks.items():
            labelled = task.labelled(targets[name])
            labelled[real:] = False
            own, labels = outputs[name][:, labelled], targets[name][labelled]
            self.labels[name] += len(labels)
            if len(labels):
                self.losses[name].update(particle_losses(task, own, labels, labelled[labelled]).mean(0))
                for key, metric in self.metrics[name].items():
                    metric.update(*task.metric_inputs(key, own, labels))

    def compute(self) -> tuple[int, dict[str, dict[str, float]]]:
        """The number of examples, and each task's figures. A figure that the labels do not define is left out."""
        counts = torch.tensor([self.examples, *self.labels.values()], device=self.device)
        examples, *labels = self.ranks.sum(counts).tolist()
        figures = {}
        for (name, task), count in zip(self.tasks.items(), labels, strict=True):
            values = compute_metrics(self.metrics[name] | {"loss": self.losses[name]}, count)
            figures[name] = task.report(values) | {"labels": count}
        return examples, figures


def make_metrics(task: Task, device: torch.device, ranks: Ranks, count: int | None = None) -> dict[str, Metric]:
    """The task's metrics, or the first `count` of them."""
    return {key: _placed(metric, device, ranks) for key, metric in islice(task.make_metrics().items(), count)}


def compute_metrics(metrics: Mapping[str, Metric], labels: int) -> dict[str, float]:
    values = {}
    for key, metric in metrics.items():
        if labels < (2 if isinstance(metric, R2Score) else 1):
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The ``compute`` method")  # this rank alone had no label
            value = metric.compute()
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError(f"The metric {key!r} must compute one number: give it an `average`.")
        values[key] = value.item()
    return values


def mean_loss(figures: Mapping[str, Mapping[str, float]]) -> float:
    """What picks the best checkpoint: the ensemble's NLL, or else the loss, averaged over the tasks."""
    losses = [own.get("nll", own["loss"]) for own in figures.values() if own["labels"]]
    return sum(losses) / len(losses) if losses else math.nan


def _placed(metric: Metric, device: torch.device, ranks: Ranks) -> Metric:
    metric = metric.clone().to(device)
    # A process group may outlive the run that made it: only the ranks of this run count.
    metric.distributed_available_fn = lambda: ranks.size > 1
    return metric
