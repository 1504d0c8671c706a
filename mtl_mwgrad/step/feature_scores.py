"""Each task's gradient at the features, (K, m, N) for N features in the batch, without forming it all."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.step.gradients import as_columns
from mtl_mwgrad.step.places import Places


class WholeScore(NamedTuple):
    """Of one task with any head."""

    score: Tensor  # (m, N)

    def weighted(self, weights: Tensor) -> Tensor:
        return self.score * weights

    def each(self) -> Iterator[Tensor]:
        yield self.score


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
        """Each particle's Gram (m, K, K). For heads with one output it is (δ_k·δ_l) (W_k·W_l)."""
        thin = [own for own in self.groups if _is_rank_one(own)]
        wide = [score for own in self.groups if not _is_rank_one(own) for score in own.each()]
        if wide:
            scores = torch.stack(wide, 1)
            grams = scores @ scores.mT
        if thin:
            delta = as_columns([own.delta for own in thin], 2)  # type: ignore[union-attr]
            matrices = torch.cat([own.matrices[:, :, 0] for own in thin], 1)  # type: ignore[union-attr]
            among_thin = (delta.mT @ delta).mul_(matrices @ matrices.mT)
            if wide:
                at_heads = scores.unflatten(2, (delta.shape[1], -1)) @ matrices.mT[:, None]
                across = (at_heads * delta[:, None]).sum(2)
                grams = torch.cat([torch.cat([among_thin, across.mT], 2), torch.cat([across, grams], 2)], 1)
            else:
                grams = among_thin
        sizes = zip(self.groups, self.places.sizes, strict=True)
        is_wide = [not _is_rank_one(own) for own, size in sizes for _ in range(size)]
        rows = sorted(range(len(is_wide)), key=is_wide.__getitem__)
        order = sorted(range(len(rows)), key=lambda row: self.places.order[rows[row]])
        if order == sorted(order):
            return grams
        index = torch.tensor(order, device=grams.device)
        return grams.index_select(1, index).index_select(2, index)


def _is_rank_one(scores: WholeScore | LinearScores) -> bool:
    return isinstance(scores, LinearScores) and scores.delta.shape[3] == 1 and scores.spread is None
