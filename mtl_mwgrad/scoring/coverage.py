"""How often the calibrated intervals and sets hold the labels of a test pass."""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.conformal import Calibration, classes_of, fingerprint, has_regions, quantiles
from mtl_mwgrad.scoring.figures import Figures
from mtl_mwgrad.scoring.scoreboard import Scored
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification

#: The coverage that a test pass asks of the intervals.
REPORTED_COVERAGE = 0.9


class WorstClass(TypedDict):
    """The class whose labels a task's sets hold least often, and how many labels it has."""

    name: str
    labels: int


class _Tally(NamedTuple):
    """What is known of one group of tasks."""

    limits: Tensor  # (columns,): the most nonconformity that counts as covered
    sums: Tensor  # (3, C, columns): the number of labels, their weight, and the weight of those that are covered


class CoverageBoard:
    """Measures each task's coverage. It has no figures for a model without a valid calibration."""

    def __init__(self, ensemble: Ensemble, calibration: Calibration | None, device: torch.device, ranks: Ranks) -> None:
        self.ensemble = ensemble
        self.ranks = ranks
        #: By the place of each group that has intervals or sets.
        self._tallies: dict[int, _Tally] = {}
        if calibration is None or calibration["fingerprint"] != fingerprint(ensemble):
            return
        scores = calibration["scores"]
        for place, group in enumerate(ensemble.groups):
            if has_regions(group.task) and all(name in scores for name in group.names):
                limits = torch.cat([quantiles(scores[name], REPORTED_COVERAGE) for name in group.names])
                classes = group.task.num_classes if isinstance(group.task, Classification) else 1
                sums = torch.zeros(3, classes, len(limits), dtype=widest_float(device), device=device)
                self._tallies[place] = _Tally(limits.to(device), sums)

    def update(self, batch: Scored) -> None:
        for place, outputs, labels in batch.groups:
            task = self.ensemble.groups[place].task
            if place not in self._tallies or not has_regions(task):
                continue
            limits, sums = self._tallies[place]
            nonconformity = task.nonconformity(outputs, labels.targets).float().reshape(-1, len(limits))
            labelled = labels.labelled.reshape_as(nonconformity)
            weights = labels.weighted(labels.labelled).reshape_as(nonconformity)
            covered = weights * (nonconformity <= limits)
            terms = torch.stack([term.to(sums.dtype) for term in (labelled, weights, covered)])
            classes = classes_of(task, labels.targets, nonconformity)
            sums.scatter_add_(1, classes.expand(3, -1, -1), terms)

    def compute(self) -> tuple[Figures, dict[str, WorstClass]]:
        """Each task's figures, and the worst class of each task that has classes. Every rank must call it."""
        figures: Figures = {}
        worst_classes = {}
        tasks = self.ensemble.tasks
        for name, (limits, sums) in self._by_task().items():
            task = tasks[name]
            counts, weights, covered = sums
            if not counts.any():
                continue
            if limits.isnan().any():  # the validation had too few labels
                figures[name] = {"coverage": None}
                if isinstance(task, Classification):
                    figures[name]["worst_class_coverage"] = None
                continue
            figures[name] = {"coverage": (covered.sum(0) / weights.sum(0)).nanmean().item()}
            if isinstance(task, Classification):
                shares = (covered / weights).nan_to_num(torch.inf)
                index, column = divmod(int(shares.argmin()), shares.shape[1])
                figures[name]["worst_class_coverage"] = shares.min().item()
                worst_classes[name] = WorstClass(name=task.class_name(column, index), labels=int(counts[index, column]))
        return figures, worst_classes

    def _by_task(self) -> dict[str, _Tally]:
        """Each task's part of its group's tally, summed over the ranks."""
        tallies = {}
        for place, tally in self._tallies.items():
            group = self.ensemble.groups[place]
            limits = tally.limits.cpu().tensor_split(len(group))
            sums = self.ranks.sum(tally.sums).cpu().tensor_split(len(group), 2)
            for name, own_limits, own_sums in zip(group.names, limits, sums, strict=True):
                tallies[name] = _Tally(own_limits, own_sums)
        return tallies
