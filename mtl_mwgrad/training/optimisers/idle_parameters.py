"""Keeping weight decay off the parameters that no loss has reached, such as a network's under `no_grad`."""

from itertools import compress

import torch
from torch.optim import Optimizer

from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.step.backward import used_parameters
from mtl_mwgrad.step.ensemble.heads import HeadStep
from mtl_mwgrad.step.gradients import differentiable
from mtl_mwgrad.step.ranks import Ranks


class IdleParameters:
    """The parameters that no loss has reached yet.

    The step gives them a gradient of zeros, because DDP needs one. An optimiser would then decay them, whereas in
    plain torch they have no gradient and are skipped.

    Args:
        ensemble: The networks.
        features: Those of a fit's first batch, with their graph.
        heads: What the heads made of that batch.
        ranks: The processes, all of which must make one.
    """

    def __init__(self, ensemble: Ensemble, features: list[object], heads: HeadStep, ranks: Ranks) -> None:
        parameters = [parameter for network in ensemble.networks() for parameter in trainable(network)]
        used = set(used_parameters(differentiable(features), parameters))
        for group, modules, answers in zip(ensemble.groups, ensemble.heads, heads.answers, strict=True):
            if answers or heads.reached.intersection(group.names):
                used.update(modules.parameters())
        is_idle = [parameter not in used for parameter in parameters]
        if ranks.size > 1:
            votes = ranks.sum(torch.tensor(is_idle, device=heads.losses.device).long())
            is_idle = (votes == ranks.size).tolist()
        self._idle = list(compress(parameters, is_idle))

    def withhold(self, optimizer: Optimizer) -> None:
        """Call it before each optimiser step. A parameter stops being idle with its first gradient."""
        gradients = {own: own.grad for own in self._idle if own.grad is not None and not optimizer.state.get(own)}
        are_zero = [~gradient.any() for gradient in gradients.values()]
        self._idle = list(compress(gradients, torch.stack(are_zero).tolist())) if are_zero else []
        for parameter in self._idle:
            parameter.grad = None
