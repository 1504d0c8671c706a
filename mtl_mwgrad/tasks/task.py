"""What a task is: a head, a loss and metrics.

An entry is the smallest part of the targets that can be missing by itself: an example's class, one of its labels,
one of its pixels. E stands for the shape of an example's entries.
"""

from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.shipped import shipped

#: The class index that marks a missing label, as in torch's cross-entropy. Float labels use NaN.
MISSING = -100


class Prediction(NamedTuple):
    """The ensemble's answer for one task. Each field has one row per example, and in it a figure per entry.

    The two uncertainties add up to the total: entropy in nats for classes, variance for numbers.
    """

    mean: Tensor  # the particles' mean probabilities, or their mean value
    value: Tensor  # the class index, or the mean value
    confidence: Tensor  # the probability of that class; NaN where there are no classes
    data_uncertainty: Tensor  # what each particle is unsure about by itself; NaN if the task has no model of it
    model_uncertainty: Tensor  # how much the particles disagree


@shipped
class Task(nn.Module):
    """Subclass it for a task of your own: `make_head` and `loss` are required, the rest has defaults."""

    #: The class names, where the task has classes.
    classes: list[str] | None = None
    #: Whether a loss per row ignores a row's missing labels by itself. By default the first such rows decide.
    takes_gaps: bool | None = None

    def make_head(self, feature_dim: int) -> nn.Module:
        """A fresh head for one particle: features (B, F), (B, T, F) or (B, F, h, w) to outputs (B, ...)."""
        raise NotImplementedError(f"{type(self).__name__} must define make_head(feature_dim).")

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """One value per entry (N, *E), per row (N,) or for all, from one particle's outputs on the N labelled rows.

        A loss per entry sees zeros in place of missing labels. Any other must ignore them by itself.
        """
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

    def is_missing(self, targets: Tensor) -> Tensor:
        """Which elements of the targets mark a missing label."""
        return targets.isnan() if targets.is_floating_point() else targets.long() == MISSING

    def labelled(self, targets: Tensor) -> Tensor:
        """Which rows (B,) have all their labels."""
        return ~any_beyond(self.is_missing(targets), 1)

    def labelled_entries(self, targets: Tensor) -> Tensor:
        """Which entries (B, *E) have a label."""
        if type(self).labelled is not Task.labelled or targets.shape[1:].numel() == 1:
            return self.labelled(targets)
        return ~self.is_missing(targets)

    def check_labels(self, labels: Tensor) -> None:
        """Raise a ValueError if the labelled rows are not what this task takes."""

    def observe(self, targets: Tensor, reduce: Reduce) -> None:
        """See each batch's targets during the first epoch that has labels. `reduce` sums a tensor over the ranks."""

    def report(self, figures: dict[str, float]) -> dict[str, float]:
        """The computed metrics as the user should read them."""
        return figures


def any_beyond(mask: Tensor, axes: int) -> Tensor:
    """`mask` with only its first `axes` axes: true where any of the rest is."""
    return mask.flatten(axes).any(axes) if mask.ndim > axes else mask


def over(mask: Tensor, values: Tensor) -> Tensor:
    """`mask` in a shape that broadcasts over `values`, which may have further axes."""
    if mask.numel() == values.numel():
        return mask.reshape(values.shape)
    return mask.reshape(*mask.shape, *[1] * (values.ndim - mask.ndim))


def copied(task: Any) -> Any:
    """A deep copy that shares the task's hooks. A profiler's hooks hold the whole model, and cannot be copied."""
    hooks = [
        hook for part in task.modules() for hook in (*part._forward_pre_hooks.values(), *part._forward_hooks.values())
    ]
    return deepcopy(task, {id(hook): hook for hook in hooks})
