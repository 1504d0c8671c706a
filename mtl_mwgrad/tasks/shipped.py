"""What the shipped kinds of task have in common."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.tasks.task import Prediction, Task, any_beyond, copied

#: The second form lets the command line take a function that has no annotations.
HeadFactory = Callable[[int], nn.Module] | Callable[[int], Any]
#: A conformal answer: a boolean set of classes, or the lower and the upper bound of an interval.
Region = Tensor | tuple[Tensor, Tensor]


class ShippedTask(Task):
    """A task whose formulas hold entry by entry, so that k tasks of one kind can run as one task with k entries.

    A kind of task defines its formulas under names of their own, such as `default_loss`. The methods that users
    override, such as `loss`, are defined only here. So a task can tell which of them its subclass has replaced, and
    it gives up only the shortcuts that rely on those.
    """

    #: E, the shape of one example's labels. A dense task leaves it empty, because its maps may have any size.
    entry_shape: tuple[int, ...] = ()
    #: Whether the task has a label for each pixel, voxel or token.
    is_dense = False

    def __init__(self, head: HeadFactory | None, **keywords: Any) -> None:
        super().__init__()
        if isinstance(head, nn.Module) or not (head is None or callable(head)):
            raise TypeError("head must make a fresh module per call, as in `lambda width: nn.Linear(width, 3)`.")
        # These arguments stay in a dict, so that they cannot collide with a subclass's attributes.
        self.constructor_keywords = {"head": head, **keywords}

    @property
    def num_columns(self) -> int:
        """How many columns of labels the metrics keep apart."""
        return self.entry_shape[0] if self.entry_shape else 1

    # The head

    def make_head(self, feature_dim: int) -> nn.Module:
        factory = self.constructor_keywords["head"]
        custom = None if factory is None else factory(feature_dim)
        return self.head_around(custom, feature_dim)

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        """Make the whole head, around the module that the user's `head` factory made if there is one."""
        raise NotImplementedError

    @property
    def overrides_make_head(self) -> bool:
        return type(self).make_head is not ShippedTask.make_head

    @property
    def has_default_head(self) -> bool:
        return self.constructor_keywords["head"] is None and not self.overrides_make_head

    @property
    def has_linear_head(self) -> bool:
        return self.has_default_head and not self.is_dense

    def arranged(self, outputs: Tensor, inputs: object, targets: Tensor | None) -> Tensor:
        """The heads' outputs (m, B, ...) in the shape that the loss takes. A ValueError says what does not fit."""
        return outputs

    # The loss

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.default_loss(outputs, targets)

    def default_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def has_default_loss(self) -> bool:
        return type(self).loss is ShippedTask.loss

    def on_output_scale(self, targets: Tensor, like: Tensor) -> Tensor:
        """The targets as the loss takes them, beside outputs such as `like`."""
        return targets

    # Predictions and metrics

    def predict(self, outputs: Tensor) -> Prediction:
        return self.default_prediction(outputs)

    def default_prediction(self, outputs: Tensor) -> Prediction:
        raise NotImplementedError

    @property
    def has_default_prediction(self) -> bool:
        return type(self).predict is ShippedTask.predict

    def metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        return self.default_metric_inputs(name, outputs, targets)

    def default_metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        raise NotImplementedError

    @property
    def has_default_metric_inputs(self) -> bool:
        return type(self).metric_inputs is ShippedTask.metric_inputs

    # The labels

    def labelled_entries(self, targets: Tensor) -> Tensor:
        if not self.entry_shape:
            return self.labelled(targets)
        return ~any_beyond(self.is_missing(targets), 1 + len(self.entry_shape))

    def check_labels(self, labels: Tensor) -> None:
        self.default_check(labels)

    def default_check(self, labels: Tensor) -> None:
        """Raise a ValueError if the labels, some of which may be missing, are not what this kind of task takes."""
        raise NotImplementedError

    def check_batch_targets(self, targets: Tensor) -> None:
        if type(self).check_labels is ShippedTask.check_labels:
            self.default_check(targets)
        else:
            super().check_batch_targets(targets)

    def require_shape(self, labels: Tensor, *others: tuple[int, ...]) -> None:
        """Each row must have the shape of the entries, with or without a last axis of 1, or one of the `others`."""
        wanted = (self.entry_shape, *others)
        if labels.shape[1:] not in (*wanted, (*self.entry_shape, 1)):
            raise ValueError(f"it takes {' or '.join(map(batch_shape, wanted))}, and got {tuple(labels.shape)}")

    # Measuring the targets

    def observe(self, targets: Tensor, reduce: Reduce, weights: Tensor | None = None) -> None:
        if self.measures_targets:
            self.measure_targets(targets, reduce, weights)

    def measure_targets(self, targets: Tensor, reduce: Reduce, weights: Tensor | None) -> None:
        """Add a batch to the `column_state`. The `weights` (B,) are the rows'."""
        raise NotImplementedError

    @property
    def measures_targets(self) -> bool:
        """Whether the task takes its scale or its class weights from the training labels."""
        raise NotImplementedError

    @property
    def observes_targets(self) -> bool:
        return self.measures_targets or type(self).observe is not ShippedTask.observe

    def observe_batch_targets(self, targets: Tensor, reduce: Reduce, weights: Tensor | None) -> None:
        if type(self).observe is ShippedTask.observe:
            self.observe(targets, reduce, weights)
        else:
            super().observe_batch_targets(targets, reduce, weights)

    def column_state(self) -> Tensor:
        """What the task has measured of its targets, with a row per column."""
        raise NotImplementedError

    def set_column_state(self, state: Tensor) -> None:
        raise NotImplementedError

    # Running several tasks as one

    def group_key(self) -> Hashable:
        """Tasks of one class can run as one if their keys are equal and not None."""
        return None

    def merged(self, tasks: Sequence["ShippedTask"]) -> "ShippedTask":
        """Make one task whose columns are the `tasks`, which are of this task's class."""
        merged = copied(self)
        merged.entry_shape = (len(tasks),)
        merged.set_column_state(torch.cat([task.column_state() for task in tasks]))
        return merged

    def aligned(self, targets: list[Tensor]) -> list[Tensor]:
        """Bring the targets of a group's tasks, which came in different shapes, into one shape."""
        return [labels.reshape(len(labels)) for labels in targets]

    # Conformal prediction

    def nonconformity(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """How badly each label (B, *E) fits the outputs (m, B, ...)."""
        raise NotImplementedError

    def region(self, outputs: Tensor, limits: Tensor) -> Region:
        """The labels whose nonconformity is at most their limit: a set of classes, or an interval.

        `limits` is (columns,), or (columns, C) with a limit for each class.
        """
        raise NotImplementedError


def batch_shape(shape: Sequence[int | str]) -> str:
    """How an error names the shape of a batch whose rows have this `shape`."""
    if not shape:
        return "shape (batch,)"
    return f"shape (batch, {', '.join(map(str, shape))})"


def reshaped_outputs(outputs: Tensor, width: int, batch_axes: int) -> Tensor:
    """The outputs of a user's head, which must be `width` numbers per example. A single number may lack its axis."""
    shape = outputs.shape[batch_axes:]
    if shape == (width,):
        return outputs
    if not shape and width == 1:
        return outputs[..., None]
    found = tuple(outputs.shape[batch_axes - 1 :])
    raise ValueError(f"its head must return {batch_shape([width])}, and returned {found}")
