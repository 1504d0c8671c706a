"""A pass of a `ParticleModule` over the validation or test data."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, TypeGuard

import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor

from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import Priorities
from mtl_mwgrad.models.network_ensemble import NetworkEnsemble
from mtl_mwgrad.scoring.figures import Figures, dominated
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training.passes import Pass, Report
from mtl_mwgrad.training.validation_rows import RowSums


class _Totals:
    """Each particle's losses, summed over some batches. A batch counts as much as it has rows."""

    def __init__(self, num_particles: int) -> None:
        self.examples = 0
        self._num_particles = num_particles
        #: By the loss's name, each particle's sum, and its rows.
        self._sums: dict[str, list[Any]] = {}
        self._rows: dict[str, list[int]] = {}

    def add(self, name: str, particle: int, total: Tensor | float, rows: int) -> None:
        self._sums.setdefault(name, [0.0] * self._num_particles)[particle] += total
        self._rows.setdefault(name, [0] * self._num_particles)[particle] += rows

    def merge(self, other: "_Totals") -> None:
        self.examples += other.examples
        for name, sums in other._sums.items():
            for particle, (total, rows) in enumerate(zip(sums, other._rows[name], strict=True)):
                self.add(name, particle, total, rows)

    def over(self, ranks: Ranks) -> "_Totals":
        self._sums = {name: [float(total) for total in sums] for name, sums in self._sums.items()}
        totals = _Totals(self._num_particles)
        for of_rank in ranks.gather(self):
            totals.merge(of_rank)
        return totals

    def figures(self, particles: slice = slice(None)) -> Figures:
        """Each loss's mean over these particles and their rows."""
        figures = {}
        for name, sums in self._sums.items():
            rows = self._rows[name][particles]
            figures[name] = {"loss": sum(sums[particles]) / sum(rows) if any(rows) else None, "labels": max(rows)}
        return figures


class LossPass(Pass):
    """It reports whatever losses the batches give, including any that training does not have."""

    def __init__(
        self,
        split: str,
        loaders: CombinedLoader,
        ensemble: NetworkEnsemble,
        flow: Flow,
        ranks: Ranks,
        priorities: Priorities,
    ) -> None:
        super().__init__(split, loaders, flow, ranks)
        self._ensemble = ensemble
        self._priorities = priorities or {}
        self._of_loaders = [_Totals(flow.num_particles) for _ in loaders.flattened]

    def watch_rows(self) -> None:
        self.row_sums = RowSums(["rows"], self._device)

    def overall(self, report: Mapping[str, Any]) -> dict[str, float]:
        """The losses' mean, in proportion to their priorities. On a front, each particle is judged by its own."""
        if isinstance(self._priorities, Mapping):
            loss = _mean(report["tasks"], self._priorities)
        else:
            particles = report.get("particles", [report] * len(self._priorities))
            loss = fmean(_mean(own["tasks"], given) for own, given in zip(particles, self._priorities, strict=True))
        return {"loss": loss, "score": loss}

    def _score(self, batch: Any, loader: int, is_real: bool) -> None:
        if not is_real:
            return
        rows = max(count_rows(batch), 1)
        totals = self._of_loaders[loader]
        totals.examples += rows
        if self.row_sums is not None:
            self.row_sums.update(Part(batch, {"rows": torch.ones(rows)}))
        for particle, losses in enumerate(self._ensemble.scored_losses(batch)):
            for name, loss in losses.items():
                totals.add(name, particle, rows * loss.to(self.flow.weights), rows)

    def _report(self) -> Report:
        of_loaders = [totals.over(self._ranks) for totals in self._of_loaders]
        of_all = _Totals(self.flow.num_particles)
        for totals in of_loaders:
            of_all.merge(totals)
        figures = of_all.figures()
        weights = self._weights(self.flow.mean_weights, figures) if self.flow.num_objectives else [0.0] * len(figures)
        report = {"split": self.split, "examples": of_all.examples, "tasks": figures, "weights": weights}
        if self.flow.is_front:
            report["particles"] = self._front(of_all)
        if len(of_loaders) > 1:
            report["loaders"] = [{"examples": totals.examples, "tasks": totals.figures()} for totals in of_loaders]
        return report

    def _front(self, totals: _Totals) -> list[Report]:
        particles: list[Report] = []
        for index, weights in enumerate(self.flow.move_weights):
            figures = totals.figures(slice(index, index + 1))
            particles.append({"weights": self._weights(weights, figures), "tasks": figures})
        for particle, is_dominated in zip(particles, dominated(particles), strict=True):
            particle["dominated"] = is_dominated
        return particles

    def _weights(self, weights: Tensor, figures: Figures) -> list[float]:
        """In the order of the `figures`. A loss that training does not have has 0."""
        by_name = dict(zip(self._ensemble.objectives, weights.tolist(), strict=True))
        return [by_name.get(name, 0.0) for name in figures]


def _mean(figures: Figures, priorities: Mapping[str, float]) -> float:
    shares = {name: priorities.get(name, 1) for name, own in figures.items() if own["labels"]}
    if not any(shares.values()):
        return math.nan
    return sum(share * figures[name]["loss"] for name, share in shares.items() if share) / sum(shares.values())


def count_rows(batch: object) -> int:
    """The length of the batch's first tensor, or else that of its first list of examples. It is 0 if there is none."""
    if isinstance(batch, Tensor):
        return len(batch) if batch.ndim else 0
    if not isinstance(batch, Mapping | tuple | list):
        return getattr(batch, "num_graphs", 0)
    members = list(batch.values() if isinstance(batch, Mapping) else batch)
    of_tensors = [count_rows(member) for member in members if isinstance(member, Tensor)]
    of_others = [len(member) if _is_list(member) else count_rows(member) for member in members]
    return next(filter(None, of_tensors + of_others), 0)


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, tuple | list)
