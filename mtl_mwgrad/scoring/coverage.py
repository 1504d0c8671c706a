"""How often the calibrated intervals and sets hold the labels of a test pass."""

from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.conformal import Calibration, classes_of, fingerprint, has_regions, quantiles
from mtl_mwgrad.scoring.scoreboard import Figures, Scored
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification

#: The coverage that a test pass asks of the intervals.
REPORTED_COVERAGE = 0.9


class CoverageBoard:
    """It has no figures for a model without a valid calibration."""

    def __init__(self, ensemble: Ensemble, calibration: Calibration | None, device: torch.device, ranks: Ranks) -> None:
        self.ensemble, self.ranks = ensemble, ranks
        self._limits: dict[int, Tensor] = {}
        # Per group (3, C, columns): the labels, their weight, and the weight of those that are covered.
        self._sums: dict[int, Tensor] = {}
        if calibration is None or calibration["fingerprint"] != fingerprint(ensemble):
            return
        for index, group in enumerate(ensemble.groups):
            if has_regions(group.task) and all(name in calibration["scores"] for name in group.names):
                limits = torch.cat([quantiles(calibration["scores"][name], REPORTED_COVERAGE) for name in group.names])
                classes = group.task.num_classes if isinstance(group.task, Classification) else 1
                self._limits[index] = limits.to(device)
                self._sums[index] = torch.zeros(3, classes, len(limits), dtype=widest_float(device), device=device)

    def update(self, batch: Scored) -> None:
        for index, outputs, labels in batch.groups:
            if index not in self._limits:
                continue
            task, limits, sums = self.ensemble.groups[index].task, self._limits[index], self._sums[index]
            nonconformity = task.nonconformity(outputs, labels.targets).float().reshape(-1, len(limits))
            labelled = labels.labelled.reshape_as(nonconformity)
            weights = labels.weighted(labels.labelled).reshape_as(nonconformity)
            terms = [term.to(sums.dtype) for term in (labelled, weights, weights * (nonconformity <= limits))]
            classes = classes_of(task, labels.targets, nonconformity)
            sums.scatter_add_(1, classes.expand(3, -1, -1), torch.stack(terms))

    def compute(self) -> tuple[Figures, dict[str, dict[str, Any]]]:
        """Per task, its figures; and for one with classes, the name and the labels of the class covered worst."""
        figures: Figures = {}
        worst_classes = {}
        for index, limits in self._limits.items():
            group, sums = self.ensemble.groups[index], self.ranks.sum(self._sums[index]).cpu()
            parts = sums.tensor_split(len(group), 2), limits.cpu().tensor_split(len(group))
            for name, task, (counts, weights, covered), limit in zip(group.names, group.members, *parts, strict=True):
                if not counts.any():
                    continue
                is_defined = not limit.isnan().any()  # or validation had too few labels
                coverage = (covered.sum(0) / weights.sum(0)).nanmean().item()
                figures[name] = {"coverage": coverage if is_defined else None}
                if isinstance(task, Classification):
                    shares = (covered / weights).nan_to_num(torch.inf)
                    label, column = divmod(int(shares.argmin()), shares.shape[1])
                    figures[name]["worst_class_coverage"] = shares.min().item() if is_defined else None
                    if is_defined:
                        about = {"name": task.class_name(column, label), "labels": int(counts[label, column])}
                        worst_classes[name] = about
        return figures, worst_classes
