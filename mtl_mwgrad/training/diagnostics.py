"""What a training step shows in the progress bar and in TensorBoard."""

from collections.abc import Mapping

from torch import Tensor
from torch.nn.functional import normalize

from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.simplex import stationarity
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.heads import HeadStep
from mtl_mwgrad.training.ranks import Ranks
from mtl_mwgrad.training.scoreboard import compute_metrics, make_metrics


def headline_figures(tasks: Mapping[str, Task], step: HeadStep, targets: Mapping[str, Tensor]) -> dict[str, float]:
    """Each task's first metric, for the ensemble on this rank's batch."""
    figures = {}
    for (name, task), outputs in zip(tasks.items(), step.outputs, strict=True):
        labelled = task.labelled(targets[name])
        labels = targets[name][labelled]
        metrics = make_metrics(task, outputs.device, Ranks(), count=1 if len(labels) else 0)
        for key, metric in metrics.items():
            metric.update(*task.metric_inputs(key, outputs[:, labelled], labels))
        for key, value in task.report(compute_metrics(metrics, len(labels))).items():
            figures[f"train/{name}/{key}"] = value
    return figures


def method_figures(tasks: Mapping[str, Task], step: HeadStep, flow: Flow) -> dict[str, float]:
    """Each task's loss and weight, and how much the particles disagree on it."""
    figures, weights = {}, flow.mean_weights
    for index, (name, task) in enumerate(tasks.items()):
        if step.counts[index]:
            figures[f"train/{name}/loss"] = step.losses[index]
        figures[f"weights/{name}"] = weights[index]
        figures[f"diversity/{name}"] = task.predict(step.outputs[index]).model_uncertainty.mean()
    return {key: float(value) for key, value in figures.items()}


def pareto_figures(field: Field, labelled_tasks: list[int]) -> dict[str, float]:
    """How far the trunks are from Pareto-stationary, and how well the tasks' gradients agree."""
    gram = field.gram[labelled_tasks][:, labelled_tasks]
    if not labelled_tasks or not gram.isfinite().all():
        return {}
    figures = {"pareto/stationarity": float(stationarity(gram))}
    # Of the scores, not the velocities: the entropy term that those share would raise the cosine.
    unit = normalize(field.scores[labelled_tasks].flatten(1), dim=1)
    count = len(unit)
    if count > 1:
        cosines = (unit @ unit.T).fill_diagonal_(0)
        figures["pareto/gradient_cosine"] = float(cosines.sum()) / (count * (count - 1))
    return figures
