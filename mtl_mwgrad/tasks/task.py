"""What a task is: a head, a loss and metrics.

An entry is the smallest part of the targets that can be missing by itself: an example's class, one of its labels, or
one of its pixels. In shapes, m counts the particles, B a batch's rows, N those of them that have a label, and E stands
for the shape of one row's entries.
"""

from copy import deepcopy
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from mtl_mwgrad.flow.kernel import Reduce

#: The class index that marks a missing label, as in torch's cross-entropy. Float labels use NaN.
MISSING = -100


class Prediction(NamedTuple):
    """The ensemble's answer for one task. Each field has one row per example, and in it a figure per entry.

    The two uncertainties add up to the total. For classes they are entropies in nats, and for numbers variances.

    Attributes:
        mean: The particles' mean probabilities, or their mean value.
        value: The index of the most probable class, or the mean value.
        confidence: The probability of that class. It is NaN for a task without classes.
        data_uncertainty: What each particle is unsure about by itself. It is NaN if the task has no model of that.
        model_uncertainty: How much the particles disagree.
    """

    mean: Tensor
    value: Tensor
    confidence: Tensor
    data_uncertainty: Tensor
    model_uncertainty: Tensor


class Task(nn.Module):
    """The base of a task of your own. A subclass must define `make_head` and `loss`, and the rest has defaults.

    Attributes:
        classes: The names of the classes, if the task has any.
        takes_gaps: What happens to a row that has some of its labels and lacks others, if the loss has one value per
            row or per batch. With True the loss gets the row as it is, and must ignore the missing labels. With
            False the row is left out. With None, the default, such a row is refused.
        takes_logits: Whether the outputs are read as logits. A head that ends in a softmax is then refused.
    """

    classes: list[str] | None = None
    takes_gaps: bool | None = None
    takes_logits: bool = False

    def make_head(self, feature_dim: int) -> nn.Module:
        """Make a fresh head for one particle. It maps features (B, F), (B, T, F) or (B, F, h, w) to (B, ...)."""
        raise NotImplementedError(f"{type(self).__name__} must define make_head(feature_dim).")

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of one particle's outputs on the N rows that have a label.

        Return one value per entry (N, *E), one per row (N,), or one for the whole batch. A loss per entry sees zeros
        in place of missing labels, and its values there are discarded. For the other two, see `takes_gaps`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define loss(outputs, targets).")

    def make_metrics(self) -> dict[str, Metric]:
        """Make fresh torchmetrics, by name. The progress bar shows the first."""
        return {}

    def metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        """The arguments of the metric `name`, from the outputs (m, N, ...) on the rows that have a label."""
        return self.predict(outputs).mean, targets

    def predict(self, outputs: Tensor) -> Prediction:
        """Combine the particles' outputs (m, B, ...) into the ensemble's answer."""
        mean = outputs.mean(0)
        variance = outputs.var(0, correction=0).reshape(mean.shape[0], -1).mean(1)
        unknown = torch.full_like(variance, torch.nan)
        return Prediction(mean, mean, unknown, unknown, variance)

    def is_missing(self, targets: Tensor) -> Tensor:
        """Which elements of the targets mark a missing label."""
        if targets.is_floating_point():
            return targets.isnan()
        return targets.long() == MISSING

    def labelled(self, targets: Tensor) -> Tensor:
        """Which rows (B,) have all their labels."""
        return ~any_beyond(self.is_missing(targets), 1)

    def labelled_entries(self, targets: Tensor) -> Tensor:
        """Which entries (B, *E) have a label. If a subclass overrides `labelled`, each row is one entry."""
        if type(self).labelled is not Task.labelled or targets.shape[1:].numel() == 1:
            return self.labelled(targets)
        return ~self.is_missing(targets)

    def check_labels(self, labels: Tensor) -> None:
        """Raise a ValueError if a batch's fully labelled rows are not what this task takes."""

    def observe(self, targets: Tensor, reduce: Reduce) -> None:
        """See each batch's targets during the first epoch that has labels. `reduce` sums a tensor over the ranks."""

    def report(self, figures: dict[str, float]) -> dict[str, float]:
        """Turn the computed metrics into the figures that are logged and reported."""
        return figures

    # The rest is what the package asks of a task. These answers assume nothing, so they are right for any subclass.

    @property
    def has_default_head(self) -> bool:
        """Whether the head is the one that a shipped kind of task makes by default."""
        return False

    @property
    def has_linear_head(self) -> bool:
        """Whether the head is one linear layer on flat features, so that all particles' heads can run stacked."""
        return False

    @property
    def has_default_loss(self) -> bool:
        """Whether `loss` is a shipped kind's, whose value at an entry depends on that entry alone."""
        return False

    @property
    def has_default_prediction(self) -> bool:
        """Whether `predict` is a shipped kind's, so that the meaning of the outputs is known."""
        return False

    @property
    def has_default_metric_inputs(self) -> bool:
        """Whether `metric_inputs` is a shipped kind's, which may also be given rows without any label."""
        return False

    @property
    def has_unnamed_classes(self) -> bool:
        """Whether `classes` holds indices because the task was given no names."""
        return False

    @property
    def needs_unbounded_outputs(self) -> bool:
        """Whether the outputs are read on a scale that the task measures, so that the head must not bound them."""
        return False

    @property
    def observes_targets(self) -> bool:
        """Whether `observe` does anything."""
        return type(self).observe is not Task.observe

    def begin_fit(self) -> None:
        """Keep or forget what `observe` has measured. It is called before each fit that is not a resumed one."""

    def check_batch_targets(self, targets: Tensor) -> None:
        """Call `check_labels` on a batch's targets, some of which may be missing."""
        self.check_labels(targets[self.labelled(targets)])

    def observe_batch_targets(self, targets: Tensor, reduce: Reduce, weights: Tensor | None) -> None:
        """Call `observe` on a batch's targets. It gets a copy, since it may write to them."""
        self.observe(targets.clone(), reduce)


SomeTask = TypeVar("SomeTask", bound=Task)


def copied(task: SomeTask) -> SomeTask:
    """A deep copy that shares the task's hooks. A profiler's hooks hold the whole model, and cannot be copied."""
    shared = {}
    for module in task.modules():
        for hook in [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]:
            shared[id(hook)] = hook
    return deepcopy(task, shared)


def any_beyond(mask: Tensor, axes: int) -> Tensor:
    """Reduce `mask` to its first `axes` axes. The result is true wherever any value along the other axes is."""
    return mask.flatten(axes).any(axes) if mask.ndim > axes else mask


def over(mask: Tensor, values: Tensor) -> Tensor:
    """Reshape `mask` so that it broadcasts over `values`, which may have further axes."""
    if mask.numel() == values.numel():
        return mask.reshape(values.shape)
    further_axes = [1] * (values.ndim - mask.ndim)
    return mask.reshape(*mask.shape, *further_axes)
