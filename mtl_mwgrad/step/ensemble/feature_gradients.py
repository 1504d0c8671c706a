"""Each task's gradient at the features, (K, m, N) for N features in the batch, without forming it all.

Each kind of gradient can give a weighted sum over its k tasks (m, N), each task's in turn (m, N), or all at once
(m, k, N).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.stacked import first_particle
from mtl_mwgrad.step.ensemble.answers import GroupOutputs
from mtl_mwgrad.step.ensemble.task_order import TaskOrder
from mtl_mwgrad.step.gradients import as_columns, from_columns, gradients
from mtl_mwgrad.tasks.regression import GaussianHead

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
        matrices = self.matrices * weights[..., None, None]
        return self._at_features(self.delta.flatten(2) @ matrices.flatten(1, 2))

    def each(self) -> Iterator[Tensor]:
        for delta, matrix in zip(self.delta.unbind(2), self.matrices.unbind(1), strict=True):
            yield self._at_features(delta @ matrix)

    def whole(self) -> Tensor:
        if self.spread is not None:
            return torch.stack(list(self.each()), 1)
        return (self.delta.transpose(1, 2) @ self.matrices).flatten(2)

    @property
    def stays_factored(self) -> bool:
        """Whether its Gram is best taken from δ and W."""
        return self.spread is None and self.delta.shape[3] <= MOST_FACTORED

    def _at_features(self, gradient: Tensor) -> Tensor:
        return gradient.flatten(1) if self.spread is None else self.spread(gradient)


class PulledGradients(NamedTuple):
    """The gradients of k tasks with any stacked heads. Each weighted sum of them takes a pass through the heads."""

    outputs: list[Tensor]  # per part of the batch
    deltas: list[Tensor]  # the gradients at those
    features: list[Tensor]
    tasks: int

    def weighted(self, weights: Tensor) -> Tensor:
        weighted = []
        for delta in self.deltas:
            by_task = delta.reshape(*delta.shape[:2], self.tasks, -1)
            weighted.append((by_task * weights[..., None, :, None]).view_as(delta))
        return as_columns(gradients(self.outputs, self.features, weighted))

    def each(self) -> Iterator[Tensor]:
        return map(self.weighted, torch.eye(self.tasks).to(self.features[0]))

    def whole(self) -> Tensor:
        return torch.stack(list(self.each()), 1)


Gradients = FullGradient | LinearGradients | PulledGradients


def linear_gradients(
    ensemble: Ensemble, index: int, answers: list[GroupOutputs], deltas: list[Tensor], features: list[Tensor]
) -> LinearGradients:
    """The gradients of one group's linear heads, from those at its outputs. `features` has a tensor for each part."""
    head = first_particle(ensemble.heads[index])
    if isinstance(head, GaussianHead):  # its variance does not reach the features
        head = head.mean
        deltas = [delta[..., 0] for delta in deltas]
    assert isinstance(head, nn.Linear)
    matrices = head.weight.detach()
    num_particles, num_tasks, num_outputs, _ = matrices.shape
    deltas = [delta.reshape(*delta.shape[:2], num_tasks, num_outputs) for delta in deltas]
    if not deltas:
        deltas = [matrices.new_zeros(num_particles, 0, num_tasks, num_outputs)]
    delta = deltas[0] if len(deltas) == 1 else torch.cat(deltas, 1)

    takes_features_as_they_are = len(answers) == len(features) and all(tensor.ndim == 3 for tensor in features)
    if takes_features_as_they_are:
        return LinearGradients(delta, matrices, spread=None)
    inputs = [ensemble.head_inputs(index, features[answer.part], answer.inputs) for answer in answers]

    def spread(gradient: Tensor) -> Tensor:
        return as_columns(gradients(inputs, features, from_columns(gradient.flatten(1), inputs)))

    return LinearGradients(delta, matrices, spread)


class FeatureGradients(NamedTuple):
    """The gradients of all tasks."""

    groups: list[Gradients]
    order: TaskOrder

    def weighted(self, weights: Tensor) -> Tensor:
        """Σ_k w_k s[k], of shape (m, N), for weights (K,) or (m, K)."""
        pairs = zip(self.groups, self.order.split(weights), strict=True)
        first, *rest = (group.weighted(of_group) for group, of_group in pairs)
        return sum(rest, first)

    def each(self) -> Iterator[Tensor]:
        """Each task's gradient (m, N), in the order of the tasks."""
        of_groups = [group.each() for group in self.groups]
        for index in self.order.group_of:
            yield next(of_groups[index])

    def grams(self) -> Tensor:
        """Each particle's Gram (m, K, K).

        It is first taken between vectors: each output of a factored head gives one, and each other task gives one.
        Then the entries of a task's vectors are added up.
        """
        factored = []
        formed = []
        factored_tasks = []
        formed_tasks = []
        for group, places in zip(self.groups, self.order.groups, strict=True):
            if isinstance(group, LinearGradients) and group.stays_factored:
                factored.append(group)
                factored_tasks += [place for place in places for _ in range(group.delta.shape[3])]
            else:
                formed.append(group.whole())
                formed_tasks += places
        grams = _grams_of_vectors(factored, formed)

        task_of_vector = factored_tasks + formed_tasks
        tasks = list(range(len(self.order.group_of)))
        if task_of_vector == tasks:
            return grams
        belongs = torch.tensor(task_of_vector)[:, None] == torch.tensor(tasks)
        belongs = belongs.to(grams.dtype).to(grams.device)
        return belongs.T @ grams @ belongs


def _grams_of_vectors(factored: list[LinearGradients], formed: list[Tensor]) -> Tensor:
    """The factored vectors come first. Between two of those, the product is (δ_k·δ_l) (W_k·W_l)."""
    if not factored:
        whole = torch.cat(formed, 1)
        return whole @ whole.mT
    delta = as_columns([group.delta for group in factored], 2)
    matrices = torch.cat([group.matrices.flatten(1, 2) for group in factored], 1)
    among_factored = (delta.mT @ delta).mul_(matrices @ matrices.mT)
    if not formed:
        return among_factored
    whole = torch.cat(formed, 1)
    by_row = whole.unflatten(2, (delta.shape[1], -1))
    across = (by_row @ matrices.mT[:, None] * delta[:, None]).sum(2)
    upper = torch.cat([among_factored, across.mT], 2)
    lower = torch.cat([across, whole @ whole.mT], 2)
    return torch.cat([upper, lower], 1)
