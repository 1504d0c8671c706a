"""A fit of an `MWGraDModule`."""

from functools import cached_property
from itertools import compress

import torch
from torch import nn

from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.scoring.diagnostics import BatchFigures
from mtl_mwgrad.scoring.figures import Figures
from mtl_mwgrad.step.backward import used_parameters
from mtl_mwgrad.step.batches import as_parts
from mtl_mwgrad.step.ensemble.answers import TrunkPass
from mtl_mwgrad.step.ensemble.head_scales import HeadScales
from mtl_mwgrad.step.ensemble.label_ledger import LabelLedger
from mtl_mwgrad.step.ensemble.model import EnsembleLosses, EnsembleModel
from mtl_mwgrad.step.gradients import differentiable
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.step import Outcome
from mtl_mwgrad.training.fit import Fit


class EnsembleFit(Fit[EnsembleLosses]):
    """It gets the tasks ready for the first step. `first_epochs` is as in `LabelLedger`."""

    model: EnsembleModel

    def __init__(self, model: EnsembleModel, method: Method, first_epochs: dict[str, int], is_resumed: bool) -> None:
        super().__init__(model, method)
        ensemble = model.ensemble
        if not is_resumed:
            first_epochs.clear()
            for task in ensemble.tasks.values():
                task.begin_fit()
            ensemble.refresh()
        self._ledger = LabelLedger(ensemble, method.ranks, first_epochs)
        self._head_scales = HeadScales(ensemble, method.ranks, seen=set(first_epochs))

    def before_step(self, batch: TrunkPass, position: Position) -> None:
        """A regression finds the scale of its targets from its first labels."""
        self._ledger.show_targets(batch.parts, position.epoch, self.method.flow.weights.device)
        self._head_scales.see(batch.parts, batch.features)

    def after_step(self, outcome: Outcome[EnsembleLosses]) -> None:
        self._ledger.note(outcome.losses.heads, outcome.position.epoch)

    @torch.no_grad()
    def run_again(self, batch: object) -> TrunkPass:
        return self.model.run_trunks(as_parts(batch))

    def idle_parameters(self, first: EnsembleLosses) -> list[nn.Parameter]:
        ensemble = self.model.ensemble
        ranks = self.method.ranks
        parameters = [parameter for network in ensemble.networks() for parameter in trainable(network)]
        used = set(used_parameters(differentiable(first.batch.features), parameters))
        for group, modules, answers in zip(ensemble.groups, ensemble.heads, first.heads.answers, strict=True):
            if answers or first.heads.reached.intersection(group.names):
                used.update(modules.parameters())
        is_idle = [parameter not in used for parameter in parameters]
        if ranks.size > 1:
            votes = ranks.sum(torch.tensor(is_idle, device=first.values.device).long())
            is_idle = (votes == ranks.size).tolist()
        return list(compress(parameters, is_idle))

    def figures(self, losses: EnsembleLosses, in_full: bool) -> Figures:
        return self._batch_figures(losses.heads, in_full)

    def headlines(self) -> dict[str, str]:
        return {name: key for name, key in self._batch_figures.headlines.items() if key is not None}

    @cached_property
    def _batch_figures(self) -> BatchFigures:
        """It is made at the first log, when the tasks are final."""
        return BatchFigures(self.model.ensemble, self.method.flow)
