"""One metric of a group of tasks, fed with the labelled entries and the rows' weights."""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.scoring import metric_forms
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.labels import Labels
from mtl_mwgrad.tasks.metrics import ColumnMetric
from mtl_mwgrad.tasks.task import MISSING, any_beyond

#: A metric that takes no weights is given a row as often as its weight says, up to this many times.
MOST_REPEATS = 100


def placed(metric: Metric, device: torch.device, ranks: Ranks) -> Any:
    """The metric on the device, gathering over these ranks."""
    # A user's task may hand out the same metric twice.
    metric = metric.set_dtype(widest_float(device)) if isinstance(metric, ColumnMetric) else metric.clone()
    for part in metric.modules():
        if isinstance(part, Metric):  # a process group may outlive the run that made it
            part.distributed_available_fn = lambda: ranks.size > 1
        if isinstance(part, metric_forms.MULTI_LABEL):
            part.ignore_index = MISSING
    return metric.to(device)


class TaskMetric:
    """A shipped metric, which takes each entry's weight, with 0 for a missing label."""

    def __init__(self, group: TaskGroup, key: str, metric: Metric, device: torch.device, ranks: Ranks) -> None:
        self.group, self.key, self.device, self.ranks = group, key, device, ranks
        self.metric = placed(metric, device, ranks)

    def update(self, outputs: Tensor, labels: Labels) -> None:
        """`outputs` (m, B, ...) and `labels` may hold rows without a label."""
        task = self.group.task
        if not task.has_default_metric_inputs:  # a user's method is promised labelled rows only
            rows = any_beyond(labels.labelled, 1)
            outputs, labels = outputs[:, rows], labels.rows(rows)
        if len(labels.targets):
            inputs = task.metric_inputs(self.key, outputs, labels.targets)
            self.metric.update(*inputs, weights=labels.weighted(labels.labelled))

    def reset(self) -> None:
        self.metric.reset()

    def compute(self) -> Tensor:
        """The figure (k,) of each task in the group; NaN where the labels do not define it."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that this rank had no label
            return self.metric.compute().reshape(len(self.group), -1).nanmean(1)


class AddedMetric(TaskMetric):
    """Any other metric, which must never see a missing label. Its group has one task."""

    def __init__(self, group: TaskGroup, key: str, metric: Metric, device: torch.device, ranks: Ranks) -> None:
        super().__init__(group, key, metric, device, ranks)
        self._about = f"The metric {key!r} of the task {group.names[0]!r}"
        self._takes_weight = "weight" in inspect.signature(self.metric.update).parameters
        self._was_updated = self._lacks_weights = False
        self._warnings: set[str] = set()

    def update(self, outputs: Tensor, labels: Labels) -> None:
        rows, weights = any_beyond(labels.labelled, 1), labels.weights
        if weights is None or self._takes_weight:
            self._update_rows(outputs, labels, rows)
            return
        weights = weights * rows
        if ((weights % 1 != 0) | (weights > MOST_REPEATS)).any():
            self._lacks_weights = True
            self._warn(
                f"is undefined, as it takes no weights and the rows' are not whole numbers up to {MOST_REPEATS}. "
                "Give its `update` an argument `weight`."
            )
            return
        for repeat in range(int(weights.max())):
            self._update_rows(outputs, labels, weights > repeat)

    def reset(self) -> None:
        super().reset()
        self._was_updated = self._lacks_weights = False

    def compute(self) -> Tensor:
        undefined = torch.full((1,), torch.nan, device=self.device)
        flags = torch.tensor([self._was_updated, self._lacks_weights]).long()
        was_updated, lacks_weights = self.ranks.sum(flags.to(self.device)) if self.ranks.size > 1 else flags
        if lacks_weights or not was_updated:
            return undefined
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = self.metric.compute()
            except ValueError as error:
                if "at least two samples" in str(error):
                    return undefined
                raise
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError(f"The metric {self.key!r} must compute one number: give it an `average`.")
        # If all labels are of one class, torchmetrics warns and gives 0.
        has_one_class = any(
            str(warning.message).startswith(("No positive samples", "No negative samples")) for warning in caught
        )
        return undefined if has_one_class and isinstance(self.metric, metric_forms.BINARY) else value.reshape(1)

    def _update_rows(self, outputs: Tensor, labels: Labels, rows: Tensor) -> None:
        task, outputs, labels = self.group.task, outputs[:, rows], labels.rows(rows)
        if not len(labels.targets):
            return
        # A task whose loss ignores missing labels by itself may do the same for its metrics.
        sees_missing = labels.loss_sees_missing and not task.has_default_metric_inputs
        inputs = tuple(task.metric_inputs(self.key, outputs, labels.loss_targets if sees_missing else labels.targets))
        calls = metric_forms.updates(task, self.metric, inputs, labels.labelled)
        if calls is None and sees_missing and not metric_forms.needs_whole_rows(self.metric):
            calls = [inputs]
        if calls is None:
            self._warn(
                "leaves out the partly labelled rows, as it does not take single entries. To count them, use a "
                "metric and `metric_inputs` that have one value per entry."
            )
            self._update_rows(outputs, labels, ~any_beyond(~labels.labelled, 1))
            return
        for arguments in calls:
            self._call(arguments, labels)

    def _call(self, arguments: metric_forms.Arguments, labels: Labels) -> None:
        keywords = {}
        if self._takes_weight and labels.weights is not None:
            of_entries, shape = labels.weighted(labels.labelled), arguments[-1].shape
            forms = (of_entries, of_entries[labels.labelled], labels.weights)
            keywords["weight"] = next((form for form in forms if shape[: form.ndim] == form.shape), labels.weights)
        try:
            self.metric.update(*arguments, **keywords)
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            shapes = " and ".join(str(tuple(getattr(argument, "shape", ()))) for argument in arguments)
            raise ValueError(
                f"{self._about} does not take the labelled entries, of the shapes {shapes}: {str(error).rstrip('.')}. "
                "Choose a metric for this kind of task, or return what it takes from the task's `metric_inputs`."
            ) from error
        self._was_updated = True

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warnings.warn(f"{self._about} {message}", stacklevel=1)


def task_metrics(group: TaskGroup, device: torch.device, ranks: Ranks) -> dict[str, TaskMetric]:
    return {
        key: (TaskMetric if isinstance(metric, ColumnMetric) else AddedMetric)(group, key, metric, device, ranks)
        for key, metric in group.task.make_metrics().items()
    }
