"""The m heads of a task move by single-objective SVGD on that task's loss: v = M s + τ r."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Estimator, Independent, Interaction, interactions, needs_only_products
from mtl_mwgrad.flow.kernel import centred, rbf_of_products
from mtl_mwgrad.step.ensemble.answers import GroupOutputs
from mtl_mwgrad.step.gradients import Directions, Particles, as_columns, from_columns, gradients
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.task import any_beyond


class Compared(NamedTuple):
    """What the heads' kernel sees of one part of the batch."""

    outputs: Tensor  # (m, B, ...)
    rows: Tensor  # (B, k): the rows in which some loss sees each task's outputs

    def points(self) -> Tensor:
        """(k, m, B, n), with zeros outside the `rows`, and contiguous for the kernel."""
        num_particles, num_rows = self.outputs.shape[:2]
        points = self.outputs.detach().reshape(num_particles, num_rows, self.rows.shape[1], -1).permute(2, 0, 1, 3)
        return torch.mul(points, self.rows.T[:, None, :, None], out=points.new_empty(points.shape))

    def like_outputs(self, at_points: Tensor) -> Tensor:
        """A tensor of the shape of `points`, in the shape of `outputs`."""
        return at_points.permute(1, 2, 0, 3).contiguous().view(self.outputs.shape)


class Points(NamedTuple):
    """What the kernel of one group's heads compares on this rank."""

    compared: list[Compared]
    of_parts: list[Tensor]  # each (k, m, B, n)
    together: Tensor  # (k, m, N): all parts side by side
    #: (k, m, m): the inner products of `together`, which is then centred. It is empty if the estimator needs more.
    products: Tensor


class HeadMoves(NamedTuple):
    """Moves the heads of a group of k tasks at once, each task's by itself."""

    estimator: Estimator
    on_outputs: bool  # whether the kernel compares the heads' outputs, or else their parameters
    ranks: Ranks

    def points(self, compared: list[Compared], num_tasks: int, like: Tensor) -> Points:
        """The caller sums their `products` over the ranks. `like` has the particles as its first axis."""
        if type(self.estimator) is Independent or not self.on_outputs:
            return Points([], [], like.new_empty(0), like.new_empty(0))
        of_parts = [part.points() for part in compared]
        together = as_columns(of_parts, 2) if of_parts else like.new_zeros(num_tasks, len(like), 1)
        if not needs_only_products(self.estimator):
            return Points(compared, of_parts, together, like.new_empty(0))
        together = centred(together)
        return Points(compared, of_parts, together, together @ together.mT)

    def directions(
        self, heads: Particles, num_tasks: int, points: Points, scores: list[Tensor], temperature: float
    ) -> Directions:
        """`scores` are the losses' gradients at `heads.parameters`."""
        if type(self.estimator) is Independent:
            return list(zip(heads.parameters, scores, strict=True))
        velocity = _by_task(heads.flatten(scores), num_tasks)
        if self.on_outputs:
            mixing, entropy = self._interaction_of_outputs(heads, points)
            temperature *= self.ranks.size  # the ranks' shares of the entropy term add up, and DDP will average them
        else:
            mixing, entropy = interactions(self.estimator, _by_task(heads.positions(), num_tasks))
        if mixing is not None:
            velocity = mixing @ velocity
        if entropy is not None:
            velocity = velocity.add(entropy, alpha=temperature)
        return heads.directions(velocity.transpose(0, 1))

    def _interaction_of_outputs(self, heads: Particles, points: Points) -> Interaction:
        """M (k, m, m), and r (k, m, d) pulled back to the heads' parameters."""
        estimator = self.estimator
        compared = points.compared
        if needs_only_products(estimator):
            mixing, entropy = estimator.from_kernel(rbf_of_products(points.products, points.together, estimator.gamma))
        else:
            mixing, entropy = interactions(estimator, points.together, self.ranks.sum)
        if entropy is None:
            return Interaction(mixing)
        pieces = from_columns(entropy, points.of_parts)
        at_outputs = [part.like_outputs(piece) for part, piece in zip(compared, pieces, strict=True)]
        at_heads = gradients([part.outputs for part in compared], heads.parameters, at_outputs)
        return Interaction(mixing, _by_task(heads.flatten(at_heads), len(points.together)))


def compared_outputs(
    group: TaskGroup, answers: list[GroupOutputs], on_all_parts: list[Tensor], reached: set[str]
) -> list[Compared]:
    """The labelled rows of each task, or all its rows if a further loss has `reached` it."""
    labelled = {}
    for answer in answers:
        in_loss = answer.labels.in_loss
        rows = in_loss if len(group) > 1 else any_beyond(in_loss, 1)[:, None]
        labelled[answer.part] = Compared(answer.outputs, rows)
    if reached.isdisjoint(group.names):
        return list(labelled.values())
    is_reached = torch.tensor([[name in reached for name in group.names]]).to(on_all_parts[0].device)
    return [
        Compared(outputs, is_reached | labelled[part].rows if part in labelled else is_reached)
        for part, outputs in enumerate(on_all_parts)
    ]


def _by_task(matrix: Tensor, num_tasks: int) -> Tensor:
    """From (m, k, d), or (m, d) for one task, to (k, m, d)."""
    return matrix.view(len(matrix), num_tasks, -1).transpose(0, 1)
