"""Fitting a regression's scale to a head that has learnt already, so that its predictions stay as they are."""

import torch
from torch import Tensor, nn

from mtl_mwgrad.models.ensemble import Ensemble, evaluating
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.regression import Regression

#: A head would take very long to reach labels that typically lie more deviations than this from its scale's centre.
FARTHEST = 16
#: Outputs in the labels' units leave at most this share of the labels' mean square as their error.
MOST_ERROR = 0.9


class HeadScales:
    """Looks at each regression once, at its first labels in a fit. Make it before any of those is observed.

    Args:
        ensemble: The networks.
        ranks: The processes that share each batch.
        seen: The tasks that have had labels in this fit already, before it was resumed.
    """

    def __init__(self, ensemble: Ensemble, ranks: Ranks, seen: set[str]) -> None:
        self.ensemble = ensemble
        self.ranks = ranks
        tasks = {
            name: task for name, task in ensemble.tasks.items() if isinstance(task, Regression) and name not in seen
        }
        self._maybe_pretrained = {name for name, task in tasks.items() if task.may_have_pretrained_head}
        self._trained = {name for name, task in tasks.items() if task.can_widen and name not in ensemble.untrained}

    def see(self, parts: list[Part], features: list[object]) -> None:
        """Call it once the tasks have observed this batch, and before the heads run. Every rank must call it."""
        if not self._maybe_pretrained and not self._trained:
            return
        with torch.no_grad():
            for index, group in enumerate(self.ensemble.groups):
                if group.names[0] in self._maybe_pretrained:
                    self._find_units(index, parts, features)
                elif self._trained.intersection(group.names):
                    self._reach_far_labels(index, parts)

    def _find_units(self, index: int, parts: list[Part], features: list[object]) -> None:
        """A pretrained head returns the labels' own units. It shows by predicting them better when it is read so."""
        group = self.ensemble.groups[index]
        heads = self.ensemble.heads[index]
        task = group.task
        assert isinstance(task, Regression)
        sums = self._zeros(4)
        for part, of_part in zip(parts, features, strict=True):
            targets = group.targets(part.targets)
            if targets is None:
                continue
            with evaluating(heads):
                outputs = self.ensemble.head_outputs(index, of_part, part.inputs, targets)
            means = outputs[..., 0]
            labels = task.on_output_scale(targets, means).reshape(means.shape[1:])
            readings = (task.without_units(means), means, task.without_units(torch.zeros_like(means)))
            errors = [(reading - labels).square().nansum() for reading in readings]
            sums += torch.stack([*errors, labels.isfinite().sum()])
        in_units, standardised, of_zeros, count = self.ranks.sum(sums).tolist()
        if count:
            task.head_has_units = in_units < min(standardised, MOST_ERROR * of_zeros)
            self._maybe_pretrained.remove(group.names[0])

    def _reach_far_labels(self, index: int, parts: list[Part]) -> None:
        """Widen the scale for labels in a far larger unit, and shrink the head by as much."""
        group = self.ensemble.groups[index]
        task = group.task
        assert isinstance(task, Regression)
        sums = self._zeros(2, len(task.column_state()))
        for part in parts:
            targets = group.targets(part.targets)
            if targets is not None:
                logs = task.by_column(task.on_output_scale(targets, sums)).abs().clamp(min=1).log()
                sums += torch.stack([logs.nansum(0), logs.isfinite().sum(0)])
        total, count = self.ranks.sum(sums).cpu()
        distances = (total / count).exp()
        factors = torch.where(distances > FARTHEST, distances, 1)
        by_member = zip(group.names, group.members, factors.chunk(len(group)), count.chunk(len(group)), strict=True)
        for name, member, own, labels in by_member:
            assert isinstance(member, Regression)
            if name not in self._trained:
                own.fill_(1)
            elif labels.any():
                self._trained.remove(name)
                member.widen(own)
        if (factors > 1).any():
            group.refresh()
            _shrink(self.ensemble.heads[index], factors.to(sums.device))

    def _zeros(self, *shape: int) -> Tensor:
        return next(self.ensemble.heads.parameters()).new_zeros(shape)


def _shrink(heads: nn.Module, factors: Tensor) -> None:
    """Divide each column of every particle's mean by its factor."""
    for name, layer in heads.named_modules():
        if name.endswith(".mean") and isinstance(layer, nn.Linear):
            layer.weight.view(-1, len(factors), layer.in_features).div_(factors[:, None])
            layer.bias.view(-1, len(factors)).div_(factors)
