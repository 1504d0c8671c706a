"""What a task is: a head, a loss and metrics."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric

from mtl_mwgrad.flow.kernel import Reduce

#: The class index that marks a missing label, as in torch's cross-entropy. Float labels use NaN.
MISSING = -100


class Prediction(NamedTuple):
    """The ensemble's answer for one task. Each field has one row per example.

    The two uncertainties add up to the total: entropy in nats for classes, variance for numbers.
    """

    mean: Tensor  # the particles' mean probabilities, or their mean value
    value: Tensor  # the class index, or the mean value
    confidence: Tensor  # the probability of that class; NaN where there are no classes
    data_uncertainty: Tensor  # what each particle is unsure about by itself; NaN if the task has no model of it
    model_uncertainty: Tensor  # how much the particles disagree


class Task(nn.Module):
    """Subclass it for a task of your own: `make_head` and `loss` are required, the rest has defaults."""

    #: The class names, where the task has classes.
    classes: list[str] | None = None

    def make_head(self, feature_dim: int) -> nn.Module:
        """A fresh head for one particle: features (B, F) to outputs (B, ...)."""
        raise NotImplementedError(f"{type(self).__name__} must define make_head(feature_dim).")

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """One loss per row (N,), from a head's outputs (N, ...) and the targets (N, ...)."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(outputs, targets).")

    def make_metrics(self) -> dict[str, Metric]:
        """Fresh torchmetrics by name. The first is shown in the progress bar."""
        return {}

    def metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        """The arguments of the metric `name`, from the outputs (m, N, ...) on the labelled rows."""
        return self.predict(outputs).mean, targets

    def predict(self, outputs: Tensor) -> Prediction:
        """Combine the particles' outputs (m, B, ...)."""
        mean = outputs.mean(0)
        variance = outputs.var(0, correction=0).reshape(mean.shape[0], -1).mean(1)
        unknown = torch.full_like(variance, torch.nan)
        return Prediction(mean, mean, unknown, unknown, variance)

    def labelled(self, targets: Tensor) -> Tensor:
        """Which rows (B,) have a label."""
        missing = targets.isnan() if targets.is_floating_point() else targets.long() == MISSING
        return ~missing.reshape(len(targets), -1).any(1)

    def check_labels(self, labels: Tensor) -> None:
        """Raise a ValueError if the labelled rows are not what this task takes."""

    def observe(self, targets: Tensor, reduce: Reduce) -> None:
        """See each batch's targets during the first epoch. `reduce` sums a tensor over the ranks."""

    def report(self, figures: dict[str, float]) -> dict[str, float]:
        """The computed metrics as the user should read them."""
        return figures


def particle_losses(task: Task, outputs: Tensor, targets: Tensor, labelled: Tensor) -> Tensor:
    """The losses (m, B) of the outputs (m, B, ...); zero, with zero gradient, where the label is missing.

    Masking instead of indexing keeps the shapes fixed, so a GPU need not wait for the host.
    """
    m, size = outputs.shape[:2]
    outputs = torch.where(labelled.view(size, *[1] * (outputs.ndim - 2)), outputs, outputs.detach())
    targets = targets.masked_fill(~labelled.view(size, *[1] * (targets.ndim - 1)), 0)
    losses = task.loss(outputs.flatten(0, 1), targets.expand(m, *targets.shape).flatten(0, 1))
    if losses.shape not in ((m * size,), (m * size, 1)):
        raise ValueError(
            f"{type(task).__name__}.loss must return one value per row, and returned shape "
            f"{tuple(losses.shape)} for {m * size} rows. Use reduction='none', and average all but the first axis."
        )
    return torch.where(labelled, losses.view(m, size), 0)


def mean_metric() -> Metric:
    """A mean that lets NaN through: torchmetrics would drop it with a warning."""
    return MeanMetric(nan_strategy="disable")


def require_one_label_per_row(labels: Tensor) -> None:
    if labels.shape[1:] not in ((), (1,)):
        raise ValueError(f"it takes one label per example, and got shape {tuple(labels.shape[1:])} for each")
