"""One metric of a group of tasks, fed with the labelled entries and the rows' weights."""

import inspect
import warnings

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
#: How torchmetrics begins its warning when all labels are of one class. It then gives 0 for an undefined figure.
_ONE_CLASS_WARNINGS = ("No positive samples", "No negative samples")


class TaskMetric:
    """A shipped metric, which takes each entry's weight, with 0 for a missing label."""

    def __init__(self, group: TaskGroup, key: str, metric: Metric) -> None:
        self.group = group
        self.key = key
        self.metric = metric

    def update(self, outputs: Tensor, labels: Labels) -> None:
        """The `outputs` (m, B, ...) and the `labels` may hold rows without a label."""
        task = self.group.task
        if not task.has_default_metric_inputs:  # a user's method is promised labelled rows only
            rows = any_beyond(labels.labelled, 1)
            outputs = outputs[:, rows]
            labels = labels.rows(rows)
        if len(labels.targets):
            inputs = task.metric_inputs(self.key, outputs, labels.targets)
            self.metric.update(*inputs, weights=labels.weighted(labels.labelled))

    def reset(self) -> None:
        self.metric.reset()

    def compute(self, ranks: Ranks) -> Tensor:
        """The figure (k,) of each task in the group, over the `ranks`. It is NaN where the labels do not define it."""
        values, _ = computed(self.metric, ranks)
        return values.reshape(len(self.group), -1).nanmean(1)


class AddedMetric(TaskMetric):
    """A metric that a user has added, which must never see a missing label. Its group has one task."""

    def __init__(self, group: TaskGroup, key: str, metric: Metric) -> None:
        super().__init__(group, key, metric)
        for part in metric.modules():
            if isinstance(part, metric_forms.MULTI_LABEL):
                part.ignore_index = MISSING
        self._about = f"The metric {key!r} of the task {group.names[0]!r}"
        self._takes_weight = "weight" in inspect.signature(metric.update).parameters
        self._was_updated = False
        self._lacks_weights = False
        self._warnings: set[str] = set()

    def update(self, outputs: Tensor, labels: Labels) -> None:
        rows = any_beyond(labels.labelled, 1)
        if labels.weights is None or self._takes_weight:
            self._update_rows(outputs, labels, rows)
            return
        repeats = labels.weights * rows
        if ((repeats % 1 != 0) | (repeats > MOST_REPEATS)).any():
            self._lacks_weights = True
            self._warn(
                f"is undefined, as it takes no weights and the rows' are not whole numbers up to {MOST_REPEATS}. "
                "Give its `update` an argument `weight`."
            )
            return
        for repeat in range(int(repeats.max())):
            self._update_rows(outputs, labels, repeats > repeat)

    def reset(self) -> None:
        super().reset()
        self._was_updated = False
        self._lacks_weights = False

    def compute(self, ranks: Ranks) -> Tensor:
        undefined = torch.full((1,), torch.nan, device=self.metric.device)
        flags = torch.tensor([self._was_updated, self._lacks_weights]).long()
        if ranks.size > 1:
            flags = ranks.sum(flags.to(self.metric.device))
        was_updated, lacks_weights = flags.tolist()
        if lacks_weights or not was_updated:
            return undefined
        try:
            value, messages = computed(self.metric, ranks)
        except ValueError as error:
            if "at least two samples" in str(error):  # as torchmetrics says of R²
                return undefined
            raise
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError(f"The metric {self.key!r} must compute one number: give it an `average`.")
        has_one_class = any(message.startswith(_ONE_CLASS_WARNINGS) for message in messages)
        if has_one_class and isinstance(self.metric, metric_forms.BINARY):
            return undefined
        return value.reshape(1)

    def _update_rows(self, outputs: Tensor, labels: Labels, rows: Tensor) -> None:
        task = self.group.task
        outputs = outputs[:, rows]
        labels = labels.rows(rows)
        if not len(labels.targets):
            return
        inputs = tuple(task.metric_inputs(self.key, outputs, labels.targets))
        calls = metric_forms.updates(task, self.metric, inputs, labels.labelled)
        if calls is None:
            self._warn(
                "leaves out the partly labelled rows, as it does not take single entries. To count them, use a "
                "metric and `metric_inputs` that have one value per entry."
            )
            whole_rows = ~any_beyond(~labels.labelled, 1)
            self._update_rows(outputs, labels, whole_rows)
            return
        for arguments in calls:
            self._call(arguments, labels)

    def _call(self, arguments: metric_forms.Arguments, labels: Labels) -> None:
        keywords = {}
        if self._takes_weight and labels.weights is not None:
            keywords["weight"] = _weights_beside(arguments[-1], labels, labels.weights)
        try:
            self.metric.update(*arguments, **keywords)
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            shapes = [tuple(argument.shape) if isinstance(argument, Tensor) else () for argument in arguments]
            raise ValueError(
                f"{self._about} does not take the labelled entries, of the shapes {' and '.join(map(str, shapes))}: "
                f"{str(error).rstrip('.')}. Choose a metric for this kind of task, or return what it takes from the "
                "task's `metric_inputs`."
            ) from error
        self._was_updated = True

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warnings.warn(f"{self._about} {message}", stacklevel=1)


def task_metrics(group: TaskGroup, device: torch.device) -> dict[str, TaskMetric]:
    """Fresh metrics for the group, on the device."""
    metrics = {}
    for key, metric in group.task.make_metrics().items():
        if isinstance(metric, ColumnMetric):
            metrics[key] = TaskMetric(group, key, metric.set_dtype(widest_float(device)).to(device))
        else:  # a user's task may hand out the same metric twice
            metrics[key] = AddedMetric(group, key, metric.clone().to(device))
    return metrics


def computed(metric: Metric, ranks: Ranks) -> tuple[Tensor, list[str]]:
    """The metric's value over the `ranks`, and its warnings. Those are not shown: a rank may well have had no label."""
    for part in metric.modules():
        if isinstance(part, Metric):  # by default it gathers over any process group, which may outlive its run
            part.distributed_available_fn = lambda: ranks.size > 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = metric.compute()
    return value, [str(warning.message) for warning in caught]


def _weights_beside(values: Tensor, labels: Labels, of_rows: Tensor) -> Tensor:
    """The weights for `values` that have one item per entry (N, *E), per labelled entry (n,), or per row (N,)."""
    of_entries = labels.weighted(labels.labelled)
    if values.shape[: of_entries.ndim] == of_entries.shape:
        return of_entries
    of_labelled_entries = of_entries[labels.labelled]
    if values.shape[:1] == of_labelled_entries.shape:
        return of_labelled_entries
    return of_rows
