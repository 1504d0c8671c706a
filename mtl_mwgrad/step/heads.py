"""The heads' part of a step: each task's loss, and single-objective SVGD on its m heads."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Estimator, Independent, interactions
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble, trainable
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.feature_gradients import FeatureGradients, FullGradient, LinearGradients
from mtl_mwgrad.step.gradients import Directions, Particles, as_columns, from_columns, gradients
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.task_order import TaskOrder
from mtl_mwgrad.tasks.labels import Labels
from mtl_mwgrad.tasks.regression import GaussianHead
from mtl_mwgrad.tasks.task import any_beyond


class GroupOutputs(NamedTuple):
    """A group's outputs on one part of the batch."""

    part: int
    outputs: Tensor  # (m, B, ...)
    labels: Labels
    inputs: object  # the part's inputs, for their padding mask


class HeadStep(NamedTuple):
    loss: Tensor  # the mean of `losses`
    losses: Tensor  # (K,), averaged over the particles and over the weighted labels on all ranks
    counts: Tensor  # (2, K): on all ranks, the labels, and the partly labelled rows that were left out
    feature_gradients: FeatureGradients
    answers: list[list[GroupOutputs]]  # per group
    directions: Directions


class Heads:
    """Runs the heads on detached features.

    That keeps the heads' entropy terms out of the trunks, and lets the trunks take one backward pass for all tasks.
    Gradients are scaled so that their mean over the ranks is that of the combined batch.
    """

    def __init__(
        self, ensemble: Ensemble, estimator: Estimator, on_outputs: bool, ranks: Ranks, device: torch.device
    ) -> None:
        self.ensemble, self.estimator, self.on_outputs, self.ranks = ensemble, estimator, on_outputs, ranks
        self.order = TaskOrder([group.places for group in ensemble.groups], device)

    def __call__(self, parts: list[Part], features: list[Tensor], temperature: float) -> HeadStep:
        detached = [part.detach().requires_grad_() for part in features]
        indices = range(len(self.ensemble.groups))
        answers = [self._answers(index, parts, detached) for index in indices]
        totals = self.ranks.sum(
            self.order.join([self._totals(index, answers[index], detached[0]) for index in indices])
        )
        total_weights = totals[2].masked_fill(totals[2] == 0, 1)
        factors = self.order.split((self.ranks.size / total_weights).to(detached[0].dtype))
        steps = [self._step(index, answers[index], factors[index], detached, temperature) for index in indices]
        losses, at_features, directions = zip(*steps, strict=True)
        means = self.ranks.mean(self.order.join(list(losses))) / len(detached[0])
        return HeadStep(
            means.mean(),
            means,
            totals[:2].long(),
            FeatureGradients(list(at_features), self.order),
            [[answer._replace(outputs=answer.outputs.detach()) for answer in of_group] for of_group in answers],
            [pair for of_group in directions for pair in of_group],
        )

    def _answers(self, index: int, parts: list[Part], detached: list[Tensor]) -> list[GroupOutputs]:
        group, answers = self.ensemble.groups[index], []
        for place, (part, of_part) in enumerate(zip(parts, detached, strict=True)):
            if (targets := group.targets(part.targets)) is not None:
                outputs = self.ensemble.head_outputs(index, of_part, part.inputs, targets)
                answers.append(GroupOutputs(place, outputs, group.labels(outputs, targets, part.weights), part.inputs))
        return answers

    def _totals(self, index: int, answers: list[GroupOutputs], like: Tensor) -> Tensor:
        """(3, k): the labels, the rows that were left out, and the labels' total weight."""
        group = self.ensemble.groups[index]
        counts = left_out = weights = like.new_zeros(len(group), dtype=widest_float(like.device))
        for labels in (answer.labels for answer in answers):
            count = group.totals(labels.in_loss)
            counts = counts + count
            weights = weights + (count if labels.weights is None else group.totals(labels.weighted(labels.in_loss)))
            if labels.left_out is not None:
                left_out = left_out + labels.left_out.sum()
        return torch.stack([counts, left_out, weights])

    def _step(
        self, index: int, answers: list[GroupOutputs], factors: Tensor, detached: list[Tensor], temperature: float
    ) -> tuple[Tensor, FullGradient | LinearGradients, Directions]:
        """One group's losses (k,), its gradients at the features, and its heads' directions."""
        group, heads = self.ensemble.groups[index], Particles(self.ensemble.heads[index])
        of_parts = [group.summed_losses(answer.outputs, answer.labels) for answer in answers]
        first, *rest = of_parts or [torch.zeros_like(factors)]
        sums = sum(rest, first)
        common = trainable(group.task)  # a task's own parameters are common to the particles
        # A linear head's gradient at the features follows from that at its outputs, which is far smaller.
        ends = [answer.outputs for answer in answers] if heads.is_stacked else detached
        found = iter(gradients([sums], [*heads.parameters, *common, *ends], [factors]))
        at_heads, at_common, at_ends = (list(islice(found, len(part))) for part in (heads.parameters, common, ends))
        directions = [
            (parameter, gradient / len(detached[0])) for parameter, gradient in zip(common, at_common, strict=True)
        ]
        if heads.dim:
            directions += self._directions(heads, len(group), answers, at_heads, temperature)
        at_features = (
            self._linear_gradients(index, answers, at_ends, detached)
            if heads.is_stacked
            else FullGradient(as_columns(at_ends))
        )
        return sums.detach() * factors, at_features, directions

    def _linear_gradients(
        self, index: int, answers: list[GroupOutputs], deltas: list[Tensor], detached: list[Tensor]
    ) -> LinearGradients:
        group, head = self.ensemble.groups[index], self.ensemble.heads[index].module
        if isinstance(head, GaussianHead):  # its variance does not reach the features
            head, deltas = head.mean, [delta[..., 0] for delta in deltas]
        matrices = head.weight.detach()
        deltas = [delta.reshape(*delta.shape[:2], *matrices.shape[1:3]) for delta in deltas]
        deltas = deltas or [matrices.new_zeros(len(matrices), 0, *matrices.shape[1:3])]
        spread: Callable[[Tensor], Tensor] | None = None
        if len(answers) < len(detached) or any(of_part.ndim > 3 for of_part in detached):
            inputs = [self.ensemble.head_inputs(group, detached[answer.part], answer.inputs) for answer in answers]

            def spread(gradient: Tensor) -> Tensor:
                return as_columns(gradients(inputs, detached, from_columns(gradient.flatten(1), inputs)))

        return LinearGradients(deltas[0] if len(deltas) == 1 else torch.cat(deltas, 1), matrices, spread)

    def _directions(
        self, heads: Particles, count: int, answers: list[GroupOutputs], at_heads: list[Tensor], temperature: float
    ) -> Directions:
        """v = M s + τ r, for each of `count` tasks by itself."""
        if type(self.estimator) is Independent:
            return list(zip(heads.parameters, at_heads, strict=True))
        m = heads.axes[0]

        def by_task(matrix: Tensor) -> Tensor:
            return matrix.view(m, count, -1).transpose(0, 1)

        direction = by_task(heads.flatten(at_heads))
        if self.on_outputs:
            points = [_labelled_outputs(answer, count) for answer in answers]
            together = as_columns(points, 2) if points else direction.new_zeros(count, m, 1)
            mixing, entropy = interactions(self.estimator, together, self.ranks.sum)
            if entropy is not None:  # the ranks' shares of this term add up, whereas DDP will average them
                outputs, temperature = [answer.outputs for answer in answers], temperature * self.ranks.size
                pairs = zip(from_columns(entropy, points), outputs, strict=True)
                pieces = [piece.permute(1, 2, 0, 3).contiguous().view(like.shape) for piece, like in pairs]
                entropy = by_task(heads.flatten(gradients(outputs, heads.parameters, pieces)))
        else:
            mixing, entropy = interactions(self.estimator, by_task(heads.positions()))
        if mixing is not None:
            direction = mixing @ direction
        if entropy is not None:
            direction = direction.add(entropy, alpha=temperature)
        return heads.directions(direction.transpose(0, 1))


def _labelled_outputs(answer: GroupOutputs, count: int) -> Tensor:
    """(k, m, B, n), with zeros in the rows that have no label."""
    (m, size), in_loss = answer.outputs.shape[:2], answer.labels.in_loss
    rows = in_loss if count > 1 else any_beyond(in_loss, 1)[:, None]
    points = answer.outputs.detach().reshape(m, size, count, -1).permute(2, 0, 1, 3)
    return torch.mul(points, rows.T[:, None, :, None], out=points.new_empty(points.shape))  # contiguous, for the kernel
