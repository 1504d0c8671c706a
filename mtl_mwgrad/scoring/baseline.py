"""Finding the tasks that did no better than one constant answer would."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.figures import Figures, TaskFigures
from mtl_mwgrad.scoring.scoreboard import Scored
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification

log = logging.getLogger(__name__)

#: Fewer labels than this say nothing either way.
FEWEST_LABELS = 10


class BaselineBoard:
    """Counts the classes of a pass's labels, which tell how well the best constant answer would do."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks) -> None:
        self.ensemble = ensemble
        self.ranks = ranks
        #: By the place of each group that has classes: the weight of each class's labels, (C, columns).
        self._weights: dict[int, Tensor] = {}
        for place, group in enumerate(ensemble.groups):
            task = group.task
            if isinstance(task, Classification) and not task.is_dense:
                shape = (task.num_classes, task.num_columns)
                self._weights[place] = torch.zeros(shape, dtype=widest_float(device), device=device)

    def update(self, batch: Scored) -> None:
        for place, _, labels in batch.groups:
            task = self.ensemble.groups[place].task
            if place in self._weights and isinstance(task, Classification):
                sums = self._weights[place]
                weights = labels.weighted(labels.labelled).reshape(-1, task.num_columns).to(sums.dtype)
                sums.scatter_add_(0, task.hard_labels(labels.targets).reshape_as(weights).long(), weights)

    def unbeaten(self, figures: Figures) -> list[str]:
        """The name of each such task, followed by the constant answer that does as well. Every rank must call it."""
        shares = self._class_shares()
        found = []
        for name, of_task in figures.items():
            if of_task["labels"] < FEWEST_LABELS:
                continue
            if _ties_with_mean(of_task):
                found.append(f"{name} (its mean)")
            elif name in shares and _ties_with_commonest_class(of_task, shares[name]):
                found.append(f"{name} (its commonest class)")
        return found

    def _class_shares(self) -> dict[str, Tensor]:
        """Per task that has classes, their shares (C, columns) of the labels."""
        shares: dict[str, Tensor] = {}
        for place, sums in self._weights.items():
            group = self.ensemble.groups[place]
            total = self.ranks.sum(sums).cpu()
            of_members = (total / total.sum(0)).tensor_split(len(group), 1)
            shares.update(zip(group.names, of_members, strict=True))
        return shares


def warn_of_baselines(report: Mapping[str, Any]) -> None:
    unbeaten = report.get("unbeaten_baselines")
    if unbeaten:
        cure = "Check how the inputs are read, or train for longer."
        log.warning("No better than always giving one answer: %s. %s", listed(unbeaten), cure)


def _lead_by_chance(labels: int) -> float:
    """Chance alone gives a model a small lead over the constant answer, which does not count."""
    return min(max(4 / labels, 0.002), 0.05)


def _ties_with_mean(figures: TaskFigures) -> bool:
    return figures.get("r2") is not None and figures["r2"] <= _lead_by_chance(figures["labels"])


def _ties_with_commonest_class(figures: TaskFigures, shares: Tensor) -> bool:
    """Where a class is rare, a useful model may still never name it. So its probabilities must be no better either."""
    entropy = torch.special.entr(shares).sum(0).nanmean().item()
    if figures.get("nll") is None or figures.get("accuracy") is None or not entropy:
        return False
    labels = figures["labels"]
    ties_in_nll = figures["nll"] >= entropy - _lead_by_chance(labels) / 2 * min(entropy, 1)
    ties_in_accuracy = figures["accuracy"] <= shares.amax(0).nanmean().item() + labels**-0.5
    return ties_in_nll and ties_in_accuracy
