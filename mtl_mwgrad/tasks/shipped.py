"""What the shipped kinds of task have in common."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.shipped import shipped
from mtl_mwgrad.tasks.task import Task, any_beyond, copied

# The second lets the command line take a function that has no annotations.
HeadFactory = Callable[[int], nn.Module] | Callable[[int], Any]


@shipped
class ShippedTask(Task):
    """A task whose formulas hold entry by entry. So k tasks of one kind can run as one with k entries."""

    #: E, the shape of an example's labels. A dense task's is open.
    entry_shape: tuple[int, ...] = ()
    is_dense = False

    def __init__(self, head: HeadFactory | None, **keywords: Any) -> None:
        super().__init__()
        if isinstance(head, nn.Module) or not (head is None or callable(head)):
            raise TypeError("head must make a fresh module per call, as in `lambda width: nn.Linear(width, 3)`.")
        # In a dict, so that they cannot collide with a subclass's attributes.
        self.constructor_keywords = {"head": head, **keywords}

    @property
    def num_columns(self) -> int:
        """How many columns of labels the metrics keep apart."""
        return self.entry_shape[0] if self.entry_shape else 1

    @property
    def has_default_head(self) -> bool:
        return self.constructor_keywords["head"] is None and type(self).make_head is ShippedTask.make_head

    @property
    def has_linear_head(self) -> bool:
        """Whether the head is the default one on flat features, which runs stacked."""
        return self.has_default_head and not self.is_dense

    @property
    def measures_targets(self) -> bool:
        """Whether `observe` does anything."""
        raise NotImplementedError

    def make_head(self, feature_dim: int) -> nn.Module:
        factory = self.constructor_keywords["head"]
        return self.head_around(factory and factory(feature_dim), feature_dim)

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        """The whole head, around the module that the user's factory made, if there is one."""
        raise NotImplementedError

    def arranged(self, outputs: Tensor, inputs: Any, targets: Tensor | None) -> Tensor:
        """The heads' outputs (m, B, ...) in the shape that the loss takes. A ValueError says what does not fit."""
        return outputs

    def labelled_entries(self, targets: Tensor) -> Tensor:
        if not self.entry_shape:
            return self.labelled(targets)
        return ~any_beyond(self.is_missing(targets), 1 + len(self.entry_shape))

    def require_shape(self, labels: Tensor, *others: tuple[int, ...]) -> None:
        wanted = (self.entry_shape, *others)
        if labels.shape[1:] not in (*wanted, (*self.entry_shape, 1)):
            raise ValueError(f"it takes {' or '.join(map(batch_shape, wanted))}, and got {tuple(labels.shape)}")

    def begin_fit(self) -> None:
        """Called before a fit that is not a resumed one, to keep or to forget what `observe` has measured."""

    # Running several tasks as one

    def group_key(self) -> Hashable:
        """Tasks of one class can merge if this is equal, and not None."""
        return None

    def column_state(self) -> Tensor:
        """What `observe` has measured, with a row per column."""
        raise NotImplementedError

    def set_column_state(self, state: Tensor) -> None:
        raise NotImplementedError

    def merged(self, tasks: Sequence[Any]) -> "ShippedTask":
        """One task whose columns are the `tasks`."""
        merged = copied(self)
        merged.entry_shape = (len(tasks),)
        merged.set_column_state(torch.cat([task.column_state() for task in tasks]))
        return merged

    def aligned(self, targets: list[Tensor]) -> list[Tensor]:
        """The targets of a group's tasks, which came in different shapes, in one shape."""
        return [labels.reshape(len(labels)) for labels in targets]

    # Conformal prediction

    def nonconformity(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """How badly each label (B, *E) fits the outputs (m, B, ...)."""
        raise NotImplementedError

    def region(self, outputs: Tensor, limits: Tensor) -> Any:
        """The labels whose nonconformity is at most their limit: a set of classes, or an interval.

        `limits` is (columns,), or (columns, C) with a limit for each class.
        """
        raise NotImplementedError


def batch_shape(shape: Sequence[Any]) -> str:
    return f"shape ({', '.join(['batch', *map(str, shape)])}{'' if shape else ','})"


def reshaped_outputs(outputs: Tensor, width: int, batch_axes: int) -> Tensor:
    """The outputs of a user's head, which must be `width` numbers per example."""
    shape = outputs.shape[batch_axes:]
    if shape != (width,) and (shape or width != 1):
        found = tuple(outputs.shape[batch_axes - 1 :])
        raise ValueError(f"its head must return {batch_shape([width])}, and returned {found}")
    return outputs if shape else outputs[..., None]
