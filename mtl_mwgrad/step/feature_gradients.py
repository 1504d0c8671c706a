"""Each task's gradient at the features, (K, m, N) for N features in the batch, without forming it all."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.step.gradients import as_columns, gradients
from mtl_mwgrad.step.task_order import TaskOrder

#: For a head with more outputs, forming its gradient is cheaper than working with the factors.
MOST_FACTORED = 8


class FullGradient(NamedTuple):
    """The gradient of one task with any head."""

    gradient: Tensor  # (m, N)

    def weighted(self, weights: Tensor) -> Tensor:
        return self.gradient * weights

    def each(self) -> Iterator[Tensor]:
        yield self.gradient

    def whole(self) -> Tensor:
        return self.gradient[:, None]


class LinearGradients(NamedTuple):
    """The gradients of k tasks with linear heads, kept as the product δ W."""

    delta: Tensor  # δ (m, B, k, C): the gradient at the outputs
    matrices: Tensor  # W (m, k, C, F)
    spread: Callable[[Tensor], Tensor] | None  # from the heads' inputs (m, B, F) to (m, N), if they are not all of it

    def weighted(self, weights: Tensor) -> Tensor:
        return self._at_features(self.delta.flatten(2) @ (self.matrices * weights[..., None, None]).flatten(1, 2))

    def each(self) -> Iterator[Tensor]:
        for delta, matrix in zip(self.delta.unbind(2), self.matrices.unbind(1), strict=True):
            yield self._at_features(delta @ matrix)

    def whole(self) -> Tensor:
        """(m, k, N)."""
        if self.spread is not None:
            return torch.stack(list(self.each()), 1)
        return (self.delta.transpose(1, 2) @ self.matrices).flatten(2)

    def _at_features(self, gradient: Tensor) -> Tensor:
        return gradient.flatten(1) if self.spread is None else self.spread(gradient)


class PulledGradients(NamedTuple):
    """The gradients of k tasks with any stacked heads. Each weighted sum of them takes a pass through the heads."""

    outputs: list[Tensor]  # per part of the batch
    deltas: list[Tensor]  # the gradients at those
    features: list[Tensor]
    tasks: int

    def weighted(self, weights: Tensor) -> Tensor:
        by_task = (
            delta.reshape(*delta.shape[:2], self.tasks, -1) * weights[..., None, :, None] for delta in self.deltas
        )
        return as_columns(gradients(self.outputs, self.features, list(map(Tensor.view_as, by_task, self.deltas))))

    def each(self) -> Iterator[Tensor]:
        return map(self.weighted, torch.eye(self.tasks).to(self.features[0]))

    def whole(self) -> Tensor:
        return torch.stack(list(self.each()), 1)


Gradients = FullGradient | LinearGradients | PulledGradients


class FeatureGradients:
    """The gradients of all `groups` of tasks."""

    def __init__(self, groups: list[Gradients], order: TaskOrder) -> None:
        self.groups, self.order = groups, order

    def weighted(self, weights: Tensor) -> Tensor:
        """Σ_k w_k s[k], of shape (m, N), for weights (K,) or (m, K)."""
        parts = zip(self.groups, self.order.split(weights), strict=True)
        first, *rest = (group.weighted(part) for group, part in parts)
        return sum(rest, first)

    def mapped(self, function: Callable[[Tensor], tuple[Tensor, ...]]) -> list[Tensor]:
        """What `function` makes of each task's gradient (m, N), stacked in the order of the tasks."""
        results = [function(gradient) for group in self.groups for gradient in group.each()]
        ordered = [results[index] for index in self.order.inverse]
        return [torch.stack(part) for part in zip(*ordered, strict=True)]

    def grams(self) -> Tensor:
        """Each particle's Gram (m, K, K). Between two outputs of linear heads it is (δ_k·δ_l) (W_k·W_l)."""
        factored, formed, factored_tasks, formed_tasks = [], [], [], []
        for group, places in zip(self.groups, self.order.groups, strict=True):
            if isinstance(group, LinearGradients) and not group.spread and group.delta.shape[3] <= MOST_FACTORED:
                factored.append(group)
                factored_tasks += [place for place in places for _ in range(group.delta.shape[3])]
            else:
                formed.append(group.whole())
                formed_tasks += places
        if formed:
            whole = torch.cat(formed, 1)
            grams = among_formed = whole @ whole.mT
        if factored:
            delta = as_columns([group.delta for group in factored], 2)
            matrices = torch.cat([group.matrices.flatten(1, 2) for group in factored], 1)
            grams = (delta.mT @ delta).mul_(matrices @ matrices.mT)
        if factored and formed:
            across = (whole.unflatten(2, (delta.shape[1], -1)) @ matrices.mT[:, None] * delta[:, None]).sum(2)
            grams = torch.cat([torch.cat([grams, across.mT], 2), torch.cat([across, among_formed], 2)], 1)
        if (tasks := factored_tasks + formed_tasks) == (each := list(range(len(self.order.inverse)))):
            return grams
        belongs = (torch.tensor(tasks)[:, None] == torch.tensor(each)).to(grams.dtype).to(grams.device)
        return belongs.T @ grams @ belongs
