"""Finding the tasks that did no better than one constant answer would."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.scoreboard import Figures, Scored
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification

log = logging.getLogger(__name__)

#: Fewer labels than this say nothing either way.
FEWEST_LABELS = 10


class BaselineBoard:
    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks) -> None:
        self.ensemble, self.ranks = ensemble, ranks
        #: Per group of classes (C, columns): the weight of each class's labels.
        self._weights = {
            index: torch.zeros(
                group.task.num_classes, group.task.num_columns, dtype=widest_float(device), device=device
            )
            for index, group in enumerate(ensemble.groups)
            if isinstance(group.task, Classification) and not group.task.is_dense
        }

    def update(self, batch: Scored) -> None:
        for index, _, labels in batch.groups:
            if index in self._weights and isinstance(task := self.ensemble.groups[index].task, Classification):
                sums = self._weights[index]
                weights = labels.weighted(labels.labelled).reshape(-1, sums.shape[1]).to(sums.dtype)
                sums.scatter_add_(0, task.hard_labels(labels.targets).reshape_as(weights).long(), weights)

    def unbeaten(self, figures: Figures) -> list[str]:
        """Each such task, with the answer that does as well. Chance alone gives a small lead, which does not count."""
        shares: dict[str, Tensor] = {}
        for index, sums in self._weights.items():
            group, total = self.ensemble.groups[index], self.ranks.sum(sums).cpu()
            shares |= zip(group.names, (total / total.sum(0)).tensor_split(len(group), 1), strict=True)
        found = []
        for name, own in figures.items():
            if (count := own["labels"]) < FEWEST_LABELS:
                continue
            lead = min(max(4 / count, 0.002), 0.05)
            if own.get("r2") is not None and own["r2"] <= lead:
                found.append(f"{name} (its mean)")
            elif name in shares and own.get("nll") is not None and own.get("accuracy") is not None:
                entropy, commonest = torch.special.entr(shares[name]).sum(0).nanmean(), shares[name].amax(0).nanmean()
                # Where a class is rare, a useful model may still never name it. Its probabilities show the difference.
                if (
                    entropy
                    and own["nll"] >= entropy - lead / 2 * min(entropy, 1)
                    and own["accuracy"] <= commonest + count**-0.5
                ):
                    found.append(f"{name} (its commonest class)")
        return found


def warn_of_baselines(report: Mapping[str, Any]) -> None:
    if unbeaten := report.get("unbeaten_baselines"):
        cure = "Check how the inputs are read, or train for longer."
        log.warning("No better than always giving one answer: %s. %s", listed(unbeaten), cure)
