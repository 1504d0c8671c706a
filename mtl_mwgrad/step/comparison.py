"""How a step compares the tasks' velocities: not at all, at the parameters, or at the features.

A weight rule must see the velocities of the combined batch, so they are first summed over the step's batches and over
the ranks. If the move needs the new weights, a step's earlier batches move by zero, and its last by the whole sum.
"""

from typing import NamedTuple

from torch import Tensor

from mtl_mwgrad.flow.balance import Balance
from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.velocities import Velocities
from mtl_mwgrad.step.whole_field import whole_field

#: With the Gram at the features, the norms are smoothed over about this many steps.
SMOOTHING_STEPS = 20
#: With the Gram at the parameters, they are smoothed over about this many updates.
SMOOTHING_UPDATES = 10


class Comparison(NamedTuple):
    """What a weight rule gets to see."""

    field: Field | GramField
    active: Tensor  # the indices of the losses that had any label
    memory: float  # the share of the earlier norms that the scales remember


class Sums(NamedTuple):
    """This rank's batches of one optimiser step."""

    field: Field | GramField
    counts: Tensor  # (K,): the labels
    batches: int = 1
    kept: tuple[Velocities, ...] = ()  # the batches that must go backward again once the new weights are known

    def after(self, earlier: "Sums | None") -> "Sums":
        if earlier is None:
            return self
        field = _sum(earlier.field, self.field)
        return Sums(field, earlier.counts + self.counts, earlier.batches + self.batches, earlier.kept + self.kept)

    def move_kept_batches(self, weights: Tensor, scales: Tensor) -> Directions:
        first, *rest = self.kept
        total = first.weighted(weights, scales)
        for batch in rest:
            pairs = zip(total, batch.weighted(weights, scales), strict=True)
            total = [(parameter, so_far + direction) for (parameter, so_far), (_, direction) in pairs]
        return total


class Uncompared:
    """An ordinary step. It keeps the weights, and takes one backward pass."""

    sums = None

    def __init__(self, velocities: Velocities) -> None:
        self._velocities = velocities

    def compare(self) -> None:
        return None

    def move(self, weights: Tensor, scales: Tensor) -> Directions:
        return self._velocities.weighted(weights, scales)


class ComparedAtParameters:
    """The paper's update. It takes a backward pass per task, and the move reuses their results."""

    def __init__(
        self, velocities: Velocities, earlier: Sums | None, flow: Flow, ranks: Ranks, position: Position
    ) -> None:
        field = velocities.field(separate_entropy=position.is_reported or flow.needs_separate_entropy)
        # At common parameters the field has only the particles' mean, which per-particle weights cannot be applied to.
        kept = (velocities,) if flow.per_particle and velocities.losses.common else ()
        self.sums = Sums(field, velocities.losses.counts, kept=kept).after(earlier)
        self._velocities = velocities
        self._normalize = flow.normalize
        self._mean: Field | None = None
        if position.ends_step:
            assert isinstance(self.sums.field, Field)
            self._mean = _mean(self.sums.field, self.sums.batches, ranks)

    def compare(self) -> Comparison | None:
        if self._mean is None:
            return None
        field = whole_field(self._mean, self._velocities.share)
        return Comparison(field, self.sums.counts.nonzero().flatten(), memory=1 - 1 / SMOOTHING_UPDATES)

    def move(self, weights: Tensor, scales: Tensor) -> Directions:
        if self._mean is None:
            return self._velocities.zeros()
        if self.sums.kept:
            return self.sums.move_kept_batches(weights, scales)
        field = self._mean.scaled(scales) if self._normalize else self._mean
        directions = self._velocities.along(field, weights)
        if self.sums.batches == 1:
            return directions
        return [(parameter, direction * self.sums.batches) for parameter, direction in directions]


class ComparedAtFeatures:
    """An update that takes no backward pass for its Gram, and one for its move.

    Args:
        memory: The share of the earlier norms that the scales remember. By default that of an update at the
            parameters.
        before: The balance before the update. Smoothed norms change slowly, so the move takes the scales from there
            once there are any.
    """

    def __init__(
        self,
        velocities: Velocities,
        earlier: Sums | None,
        flow: Flow,
        ranks: Ranks,
        position: Position,
        memory: float | None = None,
        before: Balance | None = None,
    ) -> None:
        self._velocities = velocities
        self._ranks = ranks
        self._ends_step = position.ends_step
        self._memory = 1 - 1 / SMOOTHING_UPDATES if memory is None else memory
        self._earlier_scales = None
        if before is not None and (not flow.normalize or before.squared_norms[1].any()):
            self._earlier_scales = before.scales

        grams = velocities.losses.feature_grams()
        assert grams is not None
        if not flow.per_particle:
            grams = grams.mean(0, keepdim=True)
        # If the move needs neither new scales nor new weights, each batch moves at once, and no graph has to be kept.
        needs_new_weights = flow.weighting.adaptive and not flow.weighting.incremental
        kept = (velocities,) if needs_new_weights or self._earlier_scales is None else ()
        self.sums = Sums(GramField(grams), velocities.losses.counts, kept=kept).after(earlier)

    def compare(self) -> Comparison | None:
        if not self._ends_step:
            return None
        assert isinstance(self.sums.field, GramField)
        # The gradients of each batch and rank are scaled so that they can be averaged, and a Gram holds their squares.
        grams = self._ranks.sum(self.sums.field.grams) / (self.sums.batches * self._ranks.size) ** 2
        return Comparison(GramField(grams), self.sums.counts.nonzero().flatten(), self._memory)

    def move(self, weights: Tensor, scales: Tensor) -> Directions:
        if self._earlier_scales is not None:
            scales = self._earlier_scales
        if not self.sums.kept:
            return self._velocities.weighted(weights, scales)
        if not self._ends_step:
            return self._velocities.zeros()
        return self.sums.move_kept_batches(weights, scales)


def _sum(first: Field | GramField, second: Field | GramField) -> Field | GramField:
    if isinstance(first, Field) and isinstance(second, Field):
        return first + second
    assert isinstance(first, GramField)
    assert isinstance(second, GramField)
    return GramField(first.grams + second.grams)


def _mean(total: Field, batches: int, ranks: Ranks) -> Field:
    def mean(part: Tensor) -> Tensor:
        return ranks.mean(part / batches if batches > 1 else part)

    return Field(
        gradients=mean(total.gradients),
        mixing=None if total.mixing is None else total.mixing / batches,  # it is the same on all ranks
        entropy=None if total.entropy is None else mean(total.entropy),
        common=None if total.common is None else _mean(total.common, batches, ranks),
        heads=None if total.heads is None else _mean(total.heads, batches, ranks),
    )
