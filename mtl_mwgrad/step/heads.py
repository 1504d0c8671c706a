"""The heads' part of a step: each task's loss, and single-objective SVGD on its m heads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import Estimator, Independent, interactions
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.step.backward import refuse_squashed_outputs, used_outputs, used_parameters
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.feature_gradients import (
    FeatureGradients,
    FullGradient,
    Gradients,
    LinearGradients,
    PulledGradients,
)
from mtl_mwgrad.step.gradients import Directions, Particles, as_columns, differentiable, from_columns, gradients
from mtl_mwgrad.step.objectives import added_losses, every_groups_outputs
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.task_order import TaskOrder
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.tasks.group import TaskGroup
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
    reached: set[str]  # the tasks whose outputs one of the further losses has used


class _Batch(NamedTuple):
    parts: list[Part]
    features: list[Any]  # per part, detached from the trunks
    leaves: list[Tensor]  # the tensors among those that take a gradient


class _Added(NamedTuple):
    """What the further losses come to in a batch."""

    outputs: list[list[Tensor]]  # per part and group
    sums: list[Tensor]  # per loss (1,), over the particles and the rows
    rows: list[int]
    reached: set[str]


class Heads:
    """Runs the heads on detached features.

    That keeps the heads' entropy terms out of the trunks, and lets the trunks take one backward pass for all tasks.
    Gradients are scaled so that their mean over the ranks is that of the combined batch.
    """

    def __init__(
        self, ensemble: Ensemble, estimator: Estimator, on_outputs: bool, ranks: Ranks, device: torch.device
    ) -> None:
        self.ensemble, self.estimator, self.on_outputs, self.ranks = ensemble, estimator, on_outputs, ranks
        added = [[place] for place in range(len(ensemble.names), len(ensemble.objectives))]
        self.order = TaskOrder([group.places for group in ensemble.groups] + added, device)
        self._is_checked = False

    def __call__(
        self, parts: list[Part], features: list[Any], temperature: float, outer: Sequence[nn.Parameter] = ()
    ) -> HeadStep:
        """`outer` are parameters outside the ensemble, which the further losses may use."""
        ensemble, cut = self.ensemble, set(map(id, differentiable(features)))
        detached = map_tensors(lambda tensor: tensor.detach().requires_grad_(id(tensor) in cut), features)
        batch, indices = _Batch(parts, detached, differentiable(detached)), range(len(ensemble.groups))
        answers, like = [self._answers(index, batch) for index in indices], batch.leaves[0]
        added = self._added(batch, answers)
        if not self._is_checked:
            outputs = [[a.outputs for a in answers[i]] + [of_part[i] for of_part in added.outputs] for i in indices]
            refuse_squashed_outputs(ensemble, outputs)
            self._is_checked = all(outputs)
        totals = [self._totals(index, answers[index], like) for index in indices]
        totals += [torch.tensor([[rows], [0], [rows]]).to(totals[0]) for rows in added.rows]
        total = self.ranks.sum(self.order.join(totals))
        factors = self.order.split((self.ranks.size / total[2].masked_fill(total[2] == 0, 1)).to(like.dtype))

        # Each further loss is an objective of its own for the trunks, and each head that it reaches adds its gradient.
        of_heads = [p for part in (ensemble.heads, ensemble.task_list) for p in trainable(part)] if added.sums else []
        of_losses = used_parameters(added.sums, outer)
        of_heads += of_losses
        at_heads: dict[int, Tensor] = {}
        of_added: list[tuple[Tensor, Gradients, Directions]] = []
        for sums, factor in zip(added.sums, factors[len(indices) :], strict=True):
            found = gradients([sums], [*of_heads, *batch.leaves], [factor])
            at_heads = {id(p): g + at_heads.get(id(p), 0) for p, g in zip(of_heads, found, strict=False)}
            of_added.append((sums.detach() * factor, FullGradient(as_columns(found[len(of_heads) :])), []))

        steps = [self._step(i, answers[i], factors[i], batch, added, at_heads, temperature) for i in indices]
        losses, at_features, directions = zip(*steps, *of_added, strict=True)
        at_outer = [(parameter, at_heads[id(parameter)] / len(like)) for parameter in of_losses]
        means = self.ranks.mean(self.order.join(list(losses))) / len(like)
        return HeadStep(
            means.mean(),
            means,
            total[:2].long(),
            FeatureGradients(list(at_features), self.order),
            [[answer._replace(outputs=answer.outputs.detach()) for answer in of_group] for of_group in answers],
            [pair for of_group in directions for pair in of_group] + at_outer,
            added.reached,
        )

    def _answers(self, index: int, batch: _Batch) -> list[GroupOutputs]:
        group, answers = self.ensemble.groups[index], []
        for place, (part, of_part) in enumerate(zip(batch.parts, batch.features, strict=True)):
            if (targets := group.targets(part.targets)) is not None:
                outputs = self.ensemble.head_outputs(index, of_part, part.inputs, targets)
                answers.append(GroupOutputs(place, outputs, group.labels(outputs, targets, part.weights), part.inputs))
        return answers

    def _added(self, batch: _Batch, answers: list[list[GroupOutputs]]) -> _Added:
        ensemble = self.ensemble
        sums = {name: batch.leaves[0].new_zeros(1) for name in ensemble.losses}
        rows, outputs, reached = dict.fromkeys(sums, 0), [], set()
        for place, part in enumerate(batch.parts if sums else ()):
            known = {index: a.outputs for index, of_group in enumerate(answers) for a in of_group if a.part == place}
            outputs.append(every_groups_outputs(ensemble, batch.features[place], part, known))
            by_task = ensemble.by_task(outputs[-1])
            for name, (values, size) in added_losses(ensemble, by_task, part).items():
                sums[name], rows[name] = sums[name] + size * values.sum().to(sums[name].dtype), rows[name] + size
                reached |= used_outputs(values, by_task)
        return _Added(outputs, list(sums.values()), list(rows.values()), reached)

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
        self,
        index: int,
        answers: list[GroupOutputs],
        factors: Tensor,
        batch: _Batch,
        added: _Added,
        at_heads_added: dict[int, Tensor],
        temperature: float,
    ) -> tuple[Tensor, Gradients, Directions]:
        """One group's losses (k,), its gradients at the features, and its heads' directions."""
        group, heads = self.ensemble.groups[index], Particles(self.ensemble.heads[index])
        of_parts = [group.summed_losses(answer.outputs, answer.labels) for answer in answers]
        first, *rest = of_parts or [torch.zeros_like(factors)]
        sums = sum(rest, first)
        common = trainable(group.task)  # a task's own parameters are common to the particles
        parameters = [*heads.parameters, *common]
        # A linear head's gradient at the features follows from that at its outputs, which is far smaller.
        ends = [answer.outputs for answer in answers] if heads.is_stacked else batch.leaves
        found = list(gradients([sums], [*parameters, *ends], [factors]))
        for place, parameter in enumerate(parameters if at_heads_added else ()):
            found[place] = found[place] + at_heads_added[id(parameter)]
        at_heads, at_ends = found[: len(heads.parameters)], found[len(parameters) :]
        at_common = (gradient / heads.axes[0] for gradient in found[len(at_heads) :])
        directions = list(zip(common, at_common, strict=False))
        if heads.dim:
            compared = _compared_outputs(group, answers, [of_part[index] for of_part in added.outputs], added.reached)
            directions += self._directions(heads, len(group), compared, at_heads, temperature)
        if not heads.is_stacked:
            at_features: Gradients = FullGradient(as_columns(at_ends))
        elif all(isinstance(of_part, Tensor) for of_part in batch.features):
            at_features = self._linear_gradients(index, answers, at_ends, batch.features)
        else:
            at_features = PulledGradients(ends, at_ends, batch.leaves, len(group))
        return sums.detach() * factors, at_features, directions

    def _linear_gradients(
        self, index: int, answers: list[GroupOutputs], deltas: list[Tensor], detached: list[Tensor]
    ) -> LinearGradients:
        head = self.ensemble.heads[index].module
        if isinstance(head, GaussianHead):  # its variance does not reach the features
            head, deltas = head.mean, [delta[..., 0] for delta in deltas]
        matrices = head.weight.detach()
        deltas = [delta.reshape(*delta.shape[:2], *matrices.shape[1:3]) for delta in deltas]
        deltas = deltas or [matrices.new_zeros(len(matrices), 0, *matrices.shape[1:3])]
        spread: Callable[[Tensor], Tensor] | None = None
        if len(answers) < len(detached) or any(of_part.ndim > 3 for of_part in detached):
            inputs = [self.ensemble.head_inputs(index, detached[answer.part], answer.inputs) for answer in answers]

            def spread(gradient: Tensor) -> Tensor:
                return as_columns(gradients(inputs, detached, from_columns(gradient.flatten(1), inputs)))

        return LinearGradients(deltas[0] if len(deltas) == 1 else torch.cat(deltas, 1), matrices, spread)

    def _directions(
        self,
        heads: Particles,
        count: int,
        compared: list[tuple[Tensor, Tensor]],
        at_heads: list[Tensor],
        temperature: float,
    ) -> Directions:
        """v = M s + τ r, for each of `count` tasks by itself."""
        if type(self.estimator) is Independent:
            return list(zip(heads.parameters, at_heads, strict=True))
        m = heads.axes[0]

        def by_task(matrix: Tensor) -> Tensor:
            return matrix.view(m, count, -1).transpose(0, 1)

        direction = by_task(heads.flatten(at_heads))
        if self.on_outputs:
            points = [_as_points(outputs, rows) for outputs, rows in compared]
            together = as_columns(points, 2) if points else direction.new_zeros(count, m, 1)
            mixing, entropy = interactions(self.estimator, together, self.ranks.sum)
            if entropy is not None:  # the ranks' shares of this term add up, whereas DDP will average them
                outputs, temperature = [pair[0] for pair in compared], temperature * self.ranks.size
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


def _compared_outputs(
    group: TaskGroup, answers: list[GroupOutputs], of_parts: list[Tensor], reached: set[str]
) -> list[tuple[Tensor, Tensor]]:
    """Per part, the outputs that the heads' kernel compares, and the rows (B, k) in which some loss sees them."""
    masks = (a.labels.in_loss if len(group) > 1 else any_beyond(a.labels.in_loss, 1)[:, None] for a in answers)
    labelled = {answer.part: (answer.outputs, mask) for answer, mask in zip(answers, masks, strict=True)}
    if reached.isdisjoint(group.names):
        return list(labelled.values())
    is_reached = torch.tensor([[name in reached for name in group.names]]).to(of_parts[0].device)
    return [
        (outputs, is_reached | labelled[part][1] if part in labelled else is_reached)
        for part, outputs in enumerate(of_parts)
    ]


def _as_points(outputs: Tensor, rows: Tensor) -> Tensor:
    """(k, m, B, n), with zeros outside the `rows`."""
    points = outputs.detach().reshape(*outputs.shape[:2], rows.shape[1], -1).permute(2, 0, 1, 3)
    return torch.mul(points, rows.T[:, None, :, None], out=points.new_empty(points.shape))  # contiguous, for the kernel
