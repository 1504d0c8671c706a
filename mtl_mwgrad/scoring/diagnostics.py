"""What a training step shows in the progress bar and in TensorBoard."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.experts import Gate
from mtl_mwgrad.scoring.figures import MANY_TASKS, Figures, is_defined
from mtl_mwgrad.scoring.task_metric import TaskMetric, task_metrics
from mtl_mwgrad.step.comparison import Comparison
from mtl_mwgrad.step.ensemble.answers import GroupOutputs
from mtl_mwgrad.step.ensemble.heads import HeadStep
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup


class _Column(NamedTuple):
    """One figure of several tasks."""

    names: list[str]
    key: str
    values: Tensor  # one for each name


class BatchFigures:
    """Each task's first metric on this rank's batch, its loss and weight, and the particles' disagreement on it."""

    def __init__(self, ensemble: Ensemble, flow: Flow) -> None:
        self.ensemble = ensemble
        self.flow = flow
        self._metrics = [_shown_metrics(group, flow.weights.device) for group in ensemble.groups]
        #: Per task, the name of its first metric, or None if it has no metric.
        self.headlines: dict[str, str | None] = dict.fromkeys(ensemble.names)
        for group, metrics in zip(ensemble.groups, self._metrics, strict=True):
            self.headlines |= dict.fromkeys(group.names, next(iter(metrics), None))

    @torch.no_grad()
    def __call__(self, step: HeadStep, in_full: bool) -> Figures:
        """A figure that the batch does not define is NaN. Unless `in_full`, only the cheap ones are computed."""
        ensemble = self.ensemble
        losses = step.losses.masked_fill(step.labels == 0, torch.nan)
        columns = [
            _Column(ensemble.objectives, "loss", losses),
            _Column(ensemble.objectives, "weight", self.flow.mean_weights),
        ]
        for group, metrics, answers in zip(ensemble.groups, self._metrics, step.answers, strict=True):
            if answers:
                columns += _of_answers(group, metrics, answers, in_full)
        if in_full:
            for group, heads in zip(ensemble.groups, ensemble.heads, strict=True):
                columns += _expert_shares(group, heads)

        figures = _by_task(columns)
        for group, metrics in zip(ensemble.groups, self._metrics, strict=True):
            if len(group) == 1:  # only such a task can be a user's, with a `report` of its own
                of_task = figures[group.names[0]]
                of_task |= group.task.report({key: of_task[key] for key in metrics if is_defined(of_task.get(key))})
        return figures


def pareto_figures(comparison: Comparison) -> dict[str, float]:
    """How far the trunks are from Pareto-stationary, and how well the tasks' gradients agree."""
    # The cosine is of the tasks' gradients, not the velocities: the entropy term that those share would raise it.
    grams = torch.stack([comparison.field.gram, comparison.field.gradient_gram()]).cpu()
    active = comparison.active.cpu()
    count = len(active)
    if count != grams.shape[1]:
        grams = grams[:, active][:, :, active]
    gram, products = grams
    if not count or not gram.isfinite().all():
        return {}
    figures = {}
    if count <= MANY_TASKS:  # with more, solving for it would take longer than the steps between two logs
        figures["pareto/stationarity"] = float(stationarity(gram))
    if count > 1:
        norms = products.diagonal().sqrt().clamp(min=1e-12)
        cosines = (products / norms / norms[:, None]).fill_diagonal_(0)
        figures["pareto/gradient_cosine"] = float(cosines.sum()) / (count * (count - 1))
    return figures


def _shown_metrics(group: TaskGroup, device: torch.device) -> dict[str, TaskMetric]:
    """The first metric, and beside an AUROC also the accuracy."""
    metrics = task_metrics(group, device)
    keys = list(metrics)[:1]
    if keys == ["auroc"] and "accuracy" in metrics:
        keys.append("accuracy")
    return {key: metrics[key] for key in keys}


def _of_answers(
    group: TaskGroup, metrics: dict[str, TaskMetric], answers: list[GroupOutputs], in_full: bool
) -> list[_Column]:
    """The group's first metric. `in_full` adds the other shown metrics, and how much the particles disagree."""
    columns = []
    keys = list(metrics) if in_full else list(metrics)[:1]
    for key in keys:
        metric = metrics[key]
        metric.reset()
        for answer in answers:
            metric.update(answer.outputs, answer.labels)
        columns.append(_Column(group.names, key, metric.compute(Ranks())))
    if in_full:
        predictions = [group.task.predict(answer.outputs) for answer in answers]
        uncertainties = [prediction.model_uncertainty.reshape(-1, len(group)) for prediction in predictions]
        columns.append(_Column(group.names, "diversity", torch.cat(uncertainties).mean(0)))
    return columns


def _expert_shares(group: TaskGroup, heads: nn.Module) -> list[_Column]:
    """How much each task's gate uses each expert. These are the first particle's, since each has its own experts."""
    usages = [part.usage for part in heads.modules() if isinstance(part, Gate) and part.usage is not None]
    if not usages:
        return []
    shares = usages[0].reshape(-1, len(group), usages[0].shape[-1])[0]
    return [_Column(group.names, f"expert_{index}", values) for index, values in enumerate(shares.T)]


def _by_task(columns: list[_Column]) -> Figures:
    """It makes one copy from the device, where a figure at a time would wait for the device each time."""
    like = columns[0].values
    numbers = iter(torch.cat([column.values.to(like.dtype).to(like.device) for column in columns]).tolist())
    figures: Figures = {}
    for column in columns:
        for name in column.names:
            figures.setdefault(name, {})[column.key] = next(numbers)
    return figures
