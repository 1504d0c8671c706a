"""An optimiser step that updates the weights. Its batches and ranks are summed before a weight rule sees them."""

from typing import Any

from torch import Tensor

from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.trunks import TrunkPass


class WeightUpdate:
    """Call `add` with each batch, and `finish` after the last.

    Args:
        at_features: Take the Gram at the features, in place of a backward pass per task.
        separate_entropy: Keep the tasks' gradients apart from the entropy term.
        memory: The share of the earlier norms that the normalisation remembers.
    """

    field: Field | GramField  # set by `finish`
    active: Tensor  # set by `finish`: the tasks that had any label

    def __init__(self, flow: Flow, ranks: Ranks, at_features: bool, separate_entropy: bool, memory: float) -> None:
        self.flow, self.ranks, self.memory = flow, ranks, memory
        self.at_features, self.separate_entropy = at_features, separate_entropy
        # With smoothed norms, a step may move by the scales of the step before, so no graph has to be kept.
        # The first step has no earlier scales.
        self._uses_earlier_scales = bool(memory) and (not flow.normalize or bool(flow.squared_norms[1].any()))
        self._scales = flow.scales.clone()
        self._total: Any = None
        self._counts: Any = 0
        self._batches = 0
        self._waiting: list[TrunkPass] = []

    def add(self, trunks: TrunkPass, counts: Tensor) -> Directions:
        """The directions for this batch, if they can be known before the weights are updated."""
        flow, self._counts, self._batches = self.flow, self._counts + counts, self._batches + 1
        if self.at_features:
            grams = trunks.feature_gradients.grams()
            part: Any = grams if flow.per_particle else grams.mean(0, keepdim=True)
        else:
            part = trunks.field(self.separate_entropy)
        self._total = part if self._total is None else _sum(self._total, part)
        if (
            self.at_features
            and self._uses_earlier_scales
            and (flow.weighting.incremental or not flow.weighting.adaptive)
        ):
            return trunks.directions(flow.move_weights, flow.scales)
        if self.at_features or (flow.per_particle and trunks.common):  # their directions need another backward pass
            self._waiting.append(trunks)
        return []

    def finish(self, trunks: TrunkPass) -> Directions:
        """Update the weights, and return the directions that `add` held back, summed over the batches."""
        flow, count = self.flow, self._batches
        self.active = self._counts.nonzero().flatten()
        if self.at_features:  # each rank's and batch's gradients are scaled to be averaged
            field: Any = GramField(self.ranks.sum(self._total) / (count * self.ranks.size) ** 2)
        else:
            field = _mean(self._total, count, self.ranks)
        self.field = field
        weights = flow.update(field, self.active, self.memory)
        scales = self._scales if self._uses_earlier_scales else flow.scales
        if self._waiting:
            each = zip(*(batch.directions(weights, scales) for batch in self._waiting), strict=True)
            return [(first[0], sum((pair[1] for pair in rest), first[1])) for first, *rest in each]
        if self.at_features:
            return []
        return trunks.along(field.scaled(scales) if flow.normalize else field, weights * count)


def _sum(first: Any, second: Any) -> Any:
    if isinstance(first, Field):
        return Field(
            *(_sum(getattr(first, key), getattr(second, key)) for key in ("gradients", "mixing", "entropy", "common"))
        )
    return None if first is None else first + second


def _mean(total: Field, count: int, ranks: Ranks) -> Field:
    def mean(part: Any) -> Any:
        return None if part is None else ranks.mean(part / count if count > 1 else part)

    mixing = None if total.mixing is None else total.mixing / count  # the same on all ranks
    return Field(mean(total.gradients), mixing, mean(total.entropy), total.common and _mean(total.common, count, ranks))
