"""Notes when each task first has labels. A task measures its targets in that epoch, and in no later one."""

from itertools import compress

import torch
from torch import Tensor

from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ensemble.heads import HeadStep
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.group import TaskGroup


class LabelLedger:
    """Keeps `first_epochs` up to date. That holds, by task name, the first epoch in which the task had a label."""

    def __init__(self, ensemble: Ensemble, ranks: Ranks, first_epochs: dict[str, int]) -> None:
        self._ensemble = ensemble
        self._ranks = ranks
        self._first_epochs = first_epochs
        self._observers = [group for group in ensemble.groups if group.members[0].observes_targets]

    def show_targets(self, parts: list[Part], epoch: int, device: torch.device) -> None:
        """Let the tasks measure a batch's targets. Every rank must call it, before the step."""
        for group in self._observers:
            names = [name for name in group.names if self._first_epochs.get(name, epoch) == epoch]
            if not names:
                continue
            for part in parts:
                targets = group.targets({name: part.targets[name] for name in names if name in part.targets})
                self._show(group, targets, part.weights, device)

    def note(self, heads: HeadStep, epoch: int) -> None:
        """After the step, note which tasks have learnt."""
        ensemble = self._ensemble
        ensemble.is_fitted = True
        if not ensemble.untrained and len(self._first_epochs) >= len(ensemble.names):
            return  # nothing can be new, and reading the counts would wait for the device
        labelled = list(compress(ensemble.names, heads.labels.tolist()))
        for name in labelled:
            self._first_epochs.setdefault(name, epoch)
        ensemble.untrained -= {*labelled, *heads.reached}

    def _show(self, group: TaskGroup, targets: Tensor | None, weights: Tensor | None, device: torch.device) -> None:
        # If any rank has targets, all must take part in the task's sums.
        is_anywhere = targets is not None
        if self._ranks.size > 1:
            is_anywhere = bool(self._ranks.sum(torch.full((), int(is_anywhere), device=device)))
        if targets is not None:
            group.observe(targets, self._ranks.sum, weights)
        elif is_anywhere:
            group.observe(torch.empty(0, device=device), self._ranks.sum)
