"""What a training step shows in the progress bar and in TensorBoard."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.experts import Gate
from mtl_mwgrad.scoring.figures import MANY_TASKS, is_defined
from mtl_mwgrad.scoring.task_metric import TaskMetric, task_metrics
from mtl_mwgrad.step.comparison import Comparison
from mtl_mwgrad.step.ensemble.answers import GroupOutputs
from mtl_mwgrad.step.ensemble.heads import HeadStep
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup

#: Per task, figures by name. One that the batch does not define is NaN.
TaskFigures = dict[str, dict[str, float]]


class BatchFigures:
    """Each task's first metric on this rank's batch, its loss and weight, and the particles' disagreement on it."""

    def __init__(self, ensemble: Ensemble, flow: Flow) -> None:
        self.ensemble, self.flow = ensemble, flow
        self._metrics = [_shown_metrics(group, flow.weights.device) for group in ensemble.groups]
        #: Per task, the name of its first metric.
        self.headlines = ensemble.by_name(
            [next(iter(metrics), None)] * len(group)
            for group, metrics in zip(ensemble.groups, self._metrics, strict=True)
        )

    @torch.no_grad()
    def __call__(self, step: HeadStep, in_full: bool) -> TaskFigures:
        """Unless `in_full`, only the figures that are cheap or that the progress bar shows."""
        ensemble, dtype = self.ensemble, step.losses.dtype
        losses = step.losses.masked_fill(step.labels == 0, torch.nan)
        columns = [(ensemble.objectives, "loss", losses), (ensemble.objectives, "weight", self.flow.mean_weights)]
        for group, metrics, answers in zip(ensemble.groups, self._metrics, step.answers, strict=True):
            columns += [(group.names, key, values) for key, values in _of_group(group, metrics, answers, in_full)]
        for group, heads in zip(ensemble.groups, ensemble.heads, strict=True) if in_full else ():
            if usages := [part.usage for part in heads.modules() if isinstance(part, Gate) and part.usage is not None]:
                # Of the first particle, since the particles number their experts differently.
                shares = usages[0].reshape(-1, len(group), usages[0].shape[-1])[0]
                columns += [(group.names, f"expert_{index}", values) for index, values in enumerate(shares.T)]
        # One copy from the device, where a figure at a time would wait for it each time.
        numbers = iter(torch.cat([values.to(dtype).to(losses.device) for *_, values in columns]).tolist())
        figures: TaskFigures = {name: {} for name in ensemble.objectives}
        for names, key, _ in columns:
            for name in names:
                figures[name][key] = next(numbers)
        for group, metrics in zip(ensemble.groups, self._metrics, strict=True):
            if len(group) == 1:
                of_task = figures[group.names[0]]
                defined = {key: of_task[key] for key in metrics if is_defined(of_task.get(key))}
                of_task |= group.task.report(defined)
        return figures


def pareto_figures(update: Comparison) -> dict[str, float]:
    """How far the trunks are from Pareto-stationary, and how well the tasks' gradients agree."""
    # The cosine is of the tasks' gradients, not the velocities: the entropy term that those share would raise it.
    grams, active = torch.stack([update.field.gram, update.field.gradient_gram()]).cpu(), update.active.cpu()
    gram, products = grams if len(active) == grams.shape[1] else grams[:, active][:, :, active]
    count, figures = len(active), {}
    if not count or not gram.isfinite().all():
        return {}
    if count <= MANY_TASKS:  # beyond, solving for it would take longer than the steps between two logs
        figures["pareto/stationarity"] = float(stationarity(gram))
    if count > 1:
        norms = products.diagonal().sqrt().clamp(min=1e-12)
        cosines = (products / norms / norms[:, None]).fill_diagonal_(0)
        figures["pareto/gradient_cosine"] = float(cosines.sum()) / (count * (count - 1))
    return figures


def _shown_metrics(group: TaskGroup, device: torch.device) -> dict[str, TaskMetric]:
    """The first metric, and the accuracy beside an AUROC."""
    metrics = task_metrics(group, device, Ranks())
    keys = list(metrics)[:1]
    if keys == ["auroc"] and "accuracy" in metrics:
        keys.append("accuracy")
    return {key: metrics[key] for key in keys}


def _of_group(
    group: TaskGroup, metrics: dict[str, TaskMetric], answers: list[GroupOutputs], in_full: bool
) -> Iterator[tuple[str, Tensor]]:
    """Figures (k,) by name."""
    if not answers:
        return
    for key, metric in list(metrics.items())[: None if in_full else 1]:
        metric.reset()
        for answer in answers:
            metric.update(answer.outputs, answer.labels)
        yield key, metric.compute()
    if in_full:
        uncertainties = [
            group.task.predict(answer.outputs).model_uncertainty.reshape(-1, len(group)) for answer in answers
        ]
        yield "diversity", torch.cat(uncertainties).mean(0)
