"""The heads' part of a step: each task's loss, its gradient at the features, and its heads' directions."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import Estimator
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.step.backward import used_parameters
from mtl_mwgrad.step.ensemble.answers import GroupOutputs, TrunkPass, label_totals, labelled_outputs
from mtl_mwgrad.step.ensemble.feature_gradients import (
    FeatureGradients,
    FullGradient,
    Gradients,
    PulledGradients,
    linear_gradients,
)
from mtl_mwgrad.step.ensemble.head_moves import HeadMoves, Points, compared_outputs
from mtl_mwgrad.step.ensemble.objectives import FurtherLosses, further_losses
from mtl_mwgrad.step.ensemble.squashed_outputs import refuse_squashed_outputs
from mtl_mwgrad.step.ensemble.task_order import TaskOrder
from mtl_mwgrad.step.gradients import Directions, Particles, as_columns, differentiable, gradients
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.tasks.group import TaskGroup


class HeadStep(NamedTuple):
    losses: Tensor  # (K,), averaged over the particles and over the weighted labels on all ranks
    labels: Tensor  # (K,): the labels on all ranks
    left_out: Tensor  # (K,): the partly labelled rows on all ranks that a loss could not take
    feature_gradients: FeatureGradients
    directions: Directions  # of the heads, the tasks' own parameters, and outer ones that a further loss uses
    answers: list[list[GroupOutputs]]  # per group of tasks, and without their graph
    reached: set[str]  # the tasks whose outputs some further loss depends on


class _GroupPass(NamedTuple):
    """One group of k tasks after the forward pass."""

    answers: list[GroupOutputs]
    losses: Tensor  # (k,), summed over the particles and this rank's labels
    factors: Tensor  # (k,)
    points: Points


class _Share(NamedTuple):
    """What one group of k tasks, or one further loss, contributes."""

    at_features: Gradients
    directions: Directions


class Heads:
    """Runs the heads on detached features, which also keeps the heads' entropy terms out of the trunks.

    Gradients are scaled so that their mean over the ranks is that of the combined batch.
    """

    def __init__(
        self, ensemble: Ensemble, estimator: Estimator, on_outputs: bool, ranks: Ranks, device: torch.device
    ) -> None:
        self._ensemble = ensemble
        self._ranks = ranks
        self._moves = HeadMoves(estimator, on_outputs, ranks)
        of_tasks = [group.places for group in ensemble.groups]
        of_further_losses = [[place] for place in range(len(ensemble.names), len(ensemble.objectives))]
        self._order = TaskOrder(of_tasks + of_further_losses, device)
        self._unchecked_groups = set(range(len(ensemble.groups)))

    def __call__(self, batch: TrunkPass, temperature: float, outer: Sequence[nn.Parameter] = ()) -> HeadStep:
        """`outer` are parameters outside the ensemble, which the further losses may use."""
        ensemble = self._ensemble
        batch, leaves = _detached(batch)
        num_groups = len(ensemble.groups)
        num_particles = len(leaves[0])

        # The forward passes.
        answers = [labelled_outputs(ensemble, index, batch) for index in range(num_groups)]
        further = further_losses(ensemble, batch, answers, like=leaves[0])
        self._check_outputs(answers, further)

        of_groups = list(zip(ensemble.groups, answers, strict=True))
        losses = [_summed_losses(group, own, like=leaves[0]) for group, own in of_groups]
        points = [
            self._moves.points(
                compared_outputs(group, own, further.outputs_of(index), further.reached), len(group), leaves[0]
            )
            for index, (group, own) in enumerate(of_groups)
        ]

        # All that the ranks must know of each other's rows, in one message.
        totals = self._order.join(label_totals(ensemble.groups, answers, further.rows, leaves[0].device))
        sums = self._order.join([loss.detach() for loss in [*losses, *further.sums]])
        totals, sums, *products = self._ranks.sum_all([totals, sums, *(own.products for own in points)])
        points = [own._replace(products=total) for own, total in zip(points, products, strict=True)]

        # Each loss is a sum over this rank's labels. A factor makes it this rank's share of the mean over all ranks.
        labels, left_out, label_weights = totals
        factors = self._ranks.size / label_weights.masked_fill(label_weights == 0, 1)
        factors = factors.to(leaves[0].dtype)
        factors_by_share = self._order.split(factors)

        # The backward passes. The further losses go first, because each head that they reach adds their gradient.
        used_outer = used_parameters(further.sums, outer)
        further_shares, from_further = self._further_shares(further, factors_by_share[num_groups:], leaves, used_outer)
        shares = [
            self._group_share(index, _GroupPass(*of_group), batch, from_further, temperature)
            for index, of_group in enumerate(zip(answers, losses, factors_by_share, points, strict=False))
        ]
        shares += further_shares

        directions = [pair for share in shares for pair in share.directions]
        directions += [(parameter, from_further[parameter] / num_particles) for parameter in used_outer]
        return HeadStep(
            losses=sums * factors / (num_particles * self._ranks.size),
            labels=labels.long(),
            left_out=left_out.long(),
            feature_gradients=FeatureGradients([share.at_features for share in shares], self._order),
            directions=directions,
            answers=[[answer.detached() for answer in of_group] for of_group in answers],
            reached=further.reached,
        )

    def _check_outputs(self, answers: list[list[GroupOutputs]], further: FurtherLosses) -> None:
        """Each group's heads are checked in the first batch in which they run."""
        for index in sorted(self._unchecked_groups):
            outputs = [answer.outputs for answer in answers[index]] + further.outputs_of(index)
            if outputs:
                refuse_squashed_outputs(self._ensemble.groups[index], outputs[0])
                self._unchecked_groups.remove(index)

    def _further_shares(
        self, further: FurtherLosses, factors: Sequence[Tensor], leaves: list[Tensor], outer: list[nn.Parameter]
    ) -> tuple[list[_Share], dict[nn.Parameter, Tensor]]:
        """Each further loss's share, and the sum of their gradients at each parameter behind the features."""
        if not further.sums:
            return [], {}
        parameters = [*trainable(self._ensemble.heads), *trainable(self._ensemble.task_list), *outer]
        shares = []
        at_parameters: dict[nn.Parameter, Tensor] = {}
        for loss, factor in zip(further.sums, factors, strict=True):
            found = gradients([loss], [*parameters, *leaves], [factor])
            pairs = zip(parameters, found[: len(parameters)], strict=True)
            at_parameters = {parameter: gradient + at_parameters.get(parameter, 0) for parameter, gradient in pairs}
            at_features = FullGradient(as_columns(found[len(parameters) :]))
            shares.append(_Share(at_features, []))
        return shares, at_parameters

    def _group_share(
        self,
        index: int,
        of_group: _GroupPass,
        batch: TrunkPass,
        from_further: dict[nn.Parameter, Tensor],
        temperature: float,
    ) -> _Share:
        group = self._ensemble.groups[index]
        heads = Particles(self._ensemble.heads[index])
        common = trainable(group.task)  # a task's own parameters are common to the particles
        parameters = [*heads.parameters, *common]
        answers, losses, factors, points = of_group

        # A stacked head's gradient at the features follows from that at its outputs, which is far smaller.
        ends = [answer.outputs for answer in answers] if heads.is_stacked else differentiable(batch.features)
        found = gradients([losses], [*parameters, *ends], [factors])
        at_parameters = list(found[: len(parameters)])
        at_ends = list(found[len(parameters) :])
        if from_further:
            pairs = zip(parameters, at_parameters, strict=True)
            at_parameters = [gradient + from_further[parameter] for parameter, gradient in pairs]

        at_heads = at_parameters[: len(heads.parameters)]
        at_common = [gradient / heads.axes[0] for gradient in at_parameters[len(at_heads) :]]
        directions = list(zip(common, at_common, strict=True))
        if heads.dim:
            directions += self._moves.directions(heads, len(group), points, at_heads, temperature)

        at_features: Gradients
        if not heads.is_stacked:
            at_features = FullGradient(as_columns(at_ends))
        elif all(isinstance(features, Tensor) for features in batch.features):
            at_features = linear_gradients(self._ensemble, index, answers, at_ends, batch.features)
        else:
            at_features = PulledGradients(ends, at_ends, differentiable(batch.features), len(group))
        return _Share(at_features, directions)


def _summed_losses(group: TaskGroup, answers: list[GroupOutputs], like: Tensor) -> Tensor:
    of_parts = [group.summed_losses(answer.outputs, answer.labels) for answer in answers]
    return sum(of_parts[1:], of_parts[0]) if of_parts else like.new_zeros(len(group))


def _detached(batch: TrunkPass) -> tuple[TrunkPass, list[Tensor]]:
    """The batch with its features cut off from the trunks, and the tensors among those that take a gradient."""
    cut = set(differentiable(batch.features))
    features = map_tensors(lambda tensor: tensor.detach().requires_grad_(tensor in cut), batch.features)
    return TrunkPass(batch.parts, features), differentiable(features)
