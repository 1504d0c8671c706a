"""An optimiser step that updates the weights. Its batches and ranks are summed before a weight rule sees them."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any

from torch import Tensor

from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.trunks import TrunkPass

#: With the Gram at the features, the norms are smoothed over about this many steps.
SMOOTHING_STEPS = 20
#: With the Gram at the parameters, they are smoothed over about this many updates.
SMOOTHING_UPDATES = 10


class WeightUpdate(ABC):
    """One for each such step. Its subclasses differ in where they compare the tasks' gradients."""

    field: Field | GramField  # after the last batch: what the weight rule saw
    active: Tensor  # after the last batch: the tasks that had any label

    def __init__(self, flow: Flow, ranks: Ranks) -> None:
        self.flow, self.ranks = flow, ranks
        self._total: Any = None
        self._counts: Any = 0
        self._batches = 0
        self._kept_graphs: list[TrunkPass] = []

    @abstractmethod
    def advance(self, trunks: TrunkPass, counts: Tensor, is_last: bool) -> Directions:
        """A batch's directions. If they need the new weights, they are zeros, and the last batch gives their sum."""

    def _add(self, measured: Field | Tensor, counts: Tensor) -> None:
        self._total = measured if self._total is None else _sum(self._total, measured)
        self._counts, self._batches = self._counts + counts, self._batches + 1

    def _new_weights(self, field: Field | GramField, memory: float) -> Tensor:
        self.field, self.active = field, self._counts.nonzero().flatten()
        return self.flow.update(field, self.active, memory)

    def _through_kept_graphs(self, weights: Tensor, scales: Tensor) -> Directions:
        each = zip(*(batch.directions(weights, scales) for batch in self._kept_graphs), strict=True)
        return [(first[0], sum((pair[1] for pair in rest), first[1])) for first, *rest in each]


class UpdateAtParameters(WeightUpdate):
    """Takes a backward pass per task, and moves by the new weights. `is_reported` says that its figures are shown."""

    def __init__(self, flow: Flow, ranks: Ranks, is_reported: bool) -> None:
        super().__init__(flow, ranks)
        self._separate_entropy = is_reported or flow.needs_separate_entropy

    def advance(self, trunks: TrunkPass, counts: Tensor, is_last: bool) -> Directions:
        flow = self.flow
        self._add(trunks.field(self._separate_entropy), counts)
        if flow.per_particle and trunks.common:  # the field has only the particles' mean gradient at shared parameters
            self._kept_graphs.append(trunks)
        if not is_last:
            return trunks.zero_directions()
        field = _mean(self._total, self._batches, self.ranks)
        weights = self._new_weights(field, memory=1 - 1 / SMOOTHING_UPDATES)
        if self._kept_graphs:
            return self._through_kept_graphs(weights, flow.scales)
        return trunks.along(field.scaled(flow.scales) if flow.normalize else field, weights * self._batches)


class UpdateAtFeatures(WeightUpdate):
    """Takes the Gram with no backward pass.

    `every` is the number of steps between two updates. Without it, this stands in for an update at the parameters.
    """

    def __init__(self, flow: Flow, ranks: Ranks, every: int | None = None) -> None:
        super().__init__(flow, ranks)
        self._memory = 1 - 1 / SMOOTHING_UPDATES if every is None else (1 - 1 / SMOOTHING_STEPS) ** min(every, 1000)
        # Smoothed norms change slowly, so a step may move by the scales of the step before. The first has none.
        has_scales = every is not None and (not flow.normalize or bool(flow.squared_norms[1].any()))
        self._earlier_scales = flow.scales.clone() if has_scales else None
        # If the weights change slowly too, each batch moves at once, and no graph has to be kept.
        self._moves_at_once = has_scales and (flow.weighting.incremental or not flow.weighting.adaptive)

    def advance(self, trunks: TrunkPass, counts: Tensor, is_last: bool) -> Directions:
        flow, grams = self.flow, trunks.feature_gradients.grams()
        self._add(grams if flow.per_particle else grams.mean(0, keepdim=True), counts)
        if self._moves_at_once:
            directions = trunks.directions(flow.move_weights, flow.scales)
            if is_last:
                self._new_weights(self._gram(), self._memory)
            return directions
        self._kept_graphs.append(trunks)
        if not is_last:
            return trunks.zero_directions()
        weights = self._new_weights(self._gram(), self._memory)
        return self._through_kept_graphs(weights, flow.scales if self._earlier_scales is None else self._earlier_scales)

    def _gram(self) -> GramField:
        """Each rank's and batch's gradients are scaled to be averaged."""
        return GramField(self.ranks.sum(self._total) / (self._batches * self.ranks.size) ** 2)


def _sum(first: Any, second: Any) -> Any:
    if isinstance(first, Field):
        return Field(*(_sum(getattr(first, part.name), getattr(second, part.name)) for part in fields(Field)))
    return None if first is None else first + second


def _mean(total: Field, count: int, ranks: Ranks) -> Field:
    def mean(part: Any) -> Any:
        return None if part is None else ranks.mean(part / count if count > 1 else part)

    mixing = None if total.mixing is None else total.mixing / count  # the same on all ranks
    return Field(mean(total.gradients), mixing, mean(total.entropy), total.common and _mean(total.common, count, ranks))
