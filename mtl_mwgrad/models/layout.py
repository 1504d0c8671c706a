"""What a state dict says of the ensemble beside its weights, so that it can be loaded by the tasks' names."""

import json
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.tasks.task import Task

#: Plain data with these entries:
#:
#: - `classes`: each task's name, in the model's order, with the names of its classes or None;
#: - `groups`: for each group of heads, the names of its tasks;
#: - `untrained`, `is_fitted`: the ensemble's attributes of these names;
#: - `features`: the fields of its `FeatureLayout`;
#: - `losses`: the names of the further losses, only if there are any.
Layout = dict[str, Any]


def class_names(task: Task) -> list[str] | None:
    """The names of the task's classes. A task without classes, or whose classes are only numbered, has None."""
    if task.classes is None or task.has_unnamed_classes:
        return None
    return [str(name) for name in task.classes]


def encoded_layout(layout: Layout) -> Tensor:
    """The layout as the bytes of its JSON, since tools expect only tensors in a state dict."""
    return torch.frombuffer(bytearray(json.dumps(layout).encode()), dtype=torch.uint8).clone()


def decoded_layout(state: Tensor) -> Layout:
    return json.loads(bytes(state.tolist()))
