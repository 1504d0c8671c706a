"""Refuses a head that ends in a sigmoid, a softmax or the like, if its task would read such outputs wrongly."""

import re

from torch import Tensor

from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.regression import Regression

# Patterns for the names of autograd's nodes, which show an operation whether it was a layer or a function.
_KEEPS_VALUES = "Stack|Cat|View|Reshape|queeze|Clone|Copy|Permute|Transpose|Select|Slice|Upsample|Clamp"
_STANDARDISES = "Unbind|Div|Sub"
_SQUASHES_LOGITS = "(Sigmoid|LogSigmoid|Hardsigmoid|Softmax)Backward"
_BOUNDS_VALUES = "(Sigmoid|Hardsigmoid|Softmax|Softplus|Relu|Exp|Tanh)Backward"


def refuse_squashed_outputs(group: TaskGroup, outputs: Tensor) -> None:
    """`outputs` are those of the group's heads, with their graph."""
    task = group.task
    were_standardised = isinstance(task, Regression) and task.head_has_units
    last = _last_operation(outputs, f"{_KEEPS_VALUES}|{_STANDARDISES}" if were_standardised else _KEEPS_VALUES)
    squash = re.match(_SQUASHES_LOGITS, last)
    if squash and task.takes_logits:
        raise ValueError(
            f"The head of the task {group.names[0]!r} ends in a {squash[1].lower()}, and the task takes its outputs "
            "for logits, so its probabilities would be wrong. Remove that last step."
        )
    bound = re.match(_BOUNDS_VALUES, last)
    if bound and task.needs_unbounded_outputs:
        raise ValueError(
            f"The head of the task {group.names[0]!r} ends in a {bound[1].lower()}, and the task takes its outputs "
            "for standardised values, so some labels would be out of its reach. Remove that last step, or give "
            "the task mean=0 and std=1 if the head returns the values themselves."
        )


def _last_operation(outputs: Tensor, skipped: str) -> str:
    node = outputs.grad_fn
    while node is not None and re.search(skipped, node.name()):
        node = node.next_functions[0][0]
    return "" if node is None else node.name()
