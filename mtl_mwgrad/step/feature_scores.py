"""Each task's gradient at the features, (K, m, N) for N features in the batch, without forming it all."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.step.gradients import as_columns
from mtl_mwgrad.step.places import Places

#: For a head with more outputs, forming its score is cheaper than working with the factors.
MOST_FACTORED_OUTPUTS = 8


class WholeScore(NamedTuple):
    """Of one task with any head."""

    score: Tensor  # (m, N)

    def weighted(self, weights: Tensor) -> Tensor:
        return self.score * weights

    def each(self) -> Iterator[Tensor]:
        yield self.score

    def whole(self) -> Tensor:
        return self.score[:, None]


class LinearScores(NamedTuple):
    """Of k tasks with linear heads, as the product δ W."""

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


class FeatureScores:
    """The scores of all `groups` of tasks."""

    def __init__(self, groups: list[WholeScore | LinearScores], places: Places) -> None:
        self.groups, self.places = groups, places

    def weighted(self, weights: Tensor) -> Tensor:
        """Σ_k w_k s[k], of shape (m, N), for weights (K,) or (m, K)."""
        first, *rest = (own.weighted(part) for own, part in zip(self.groups, self.places.split(weights), strict=True))
        return sum(rest, first)

    def mapped(self, function: Callable[[Tensor], tuple[Tensor, ...]]) -> list[Tensor]:
        """What `function` makes of each task's score (m, N), stacked in the order of the tasks."""
        results = [function(score) for group in self.groups for score in group.each()]
        ordered = [results[index] for index in self.places.inverse]
        return [torch.stack(part) for part in zip(*ordered, strict=True)]

    def grams(self) -> Tensor:
        """Each particle's Gram (m, K, K). Between two outputs of linear heads it is (δ_k·δ_l) (W_k·W_l)."""
        thin, wide, thin_tasks, wide_tasks = [], [], [], []
        for own, places in zip(self.groups, self.places.groups, strict=True):
            if isinstance(own, LinearScores) and own.spread is None and own.delta.shape[3] <= MOST_FACTORED_OUTPUTS:
                thin.append(own)
                thin_tasks += [place for place in places for _ in range(own.delta.shape[3])]
            else:
                wide.append(own.whole())
                wide_tasks += places
        if wide:
            scores = torch.cat(wide, 1)
            grams = among_wide = scores @ scores.mT
        if thin:
            delta = as_columns([own.delta for own in thin], 2)
            matrices = torch.cat([own.matrices.flatten(1, 2) for own in thin], 1)
            grams = (delta.mT @ delta).mul_(matrices @ matrices.mT)
        if thin and wide:
            across = (scores.unflatten(2, (delta.shape[1], -1)) @ matrices.mT[:, None] * delta[:, None]).sum(2)
            grams = torch.cat([torch.cat([grams, across.mT], 2), torch.cat([across, among_wide], 2)], 1)
        if (tasks := thin_tasks + wide_tasks) == (each := list(range(len(self.places.order)))):
            return grams
        belongs = (torch.tensor(tasks)[:, None] == torch.tensor(each)).to(grams.dtype).to(grams.device)
        return belongs.T @ grams @ belongs
