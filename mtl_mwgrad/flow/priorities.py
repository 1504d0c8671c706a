"""Saying which tasks matter more.

Scaling a task's loss does not favour it: a minimum-norm rule answers by giving it less weight, and the normalisation
undoes the scale. So a priority multiplies the weight that the rule has already chosen, where neither can see it.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import torch
from torch import Tensor

from mtl_mwgrad.checks import quoted, suggestion

#: By task name. A front has one such mapping for each particle.
Priorities = Mapping[str, float] | Sequence[Mapping[str, float]] | None

FRONT_NOTE = "Each particle has its own priorities, so their disagreement is no uncertainty. Take one with particle(i)."


def are_per_particle(priorities: Priorities) -> bool:
    return isinstance(priorities, list | tuple) and all(isinstance(own, Mapping) for own in priorities)


def priority_table(priorities: Priorities, tasks: Sequence[str]) -> list[float] | list[list[float]] | None:
    """`in_task_order`, or for a front a row of that for each particle."""
    if isinstance(priorities, Sequence) and are_per_particle(priorities):
        return [in_task_order(own, tasks) or [1.0] * len(tasks) for own in priorities]
    return in_task_order(priorities, tasks)


def in_task_order(priorities: Priorities, tasks: Sequence[str]) -> list[float] | None:
    """One checked priority per task, with 1 for those that are not named. None if no task is named."""
    if priorities is not None and not isinstance(priorities, Mapping):
        raise TypeError(f"priorities must map task names to numbers, as in {{{tasks[0]!r}: 3}}, not {priorities!r}.")
    if not priorities:
        return None
    for name, value in priorities.items():
        if name not in tasks:
            raise ValueError(
                f"priorities names {name!r}, which is not a task.{suggestion(str(name), tasks)} "
                f"The tasks are {quoted(tasks)}."
            )
        if not (isinstance(value, Real) and math.isfinite(value) and float(value) >= 0):
            raise ValueError(f"The priority of {name!r} must be a finite number of at least 0, not {value!r}.")
    return [float(priorities.get(name, 1)) for name in tasks]


def prioritised(weights: Tensor, priorities: Tensor) -> Tensor:
    """`weights` (K,) or (m, K) times `priorities` of either shape, scaled back so that the step keeps its size."""
    product = weights * priorities
    size = product.abs().sum(-1, keepdim=True).clamp(min=torch.finfo(product.dtype).tiny)
    return product / size * weights.abs().sum(-1, keepdim=True)


def mixing_refused(what: str, cure: str) -> ValueError:
    return ValueError(f"With priorities per particle, nothing may mix their gradients, and {what} does. {cure}.")
