"""A fit of a `ParticleModule`."""

import warnings

import torch
from torch import nn

from mtl_mwgrad.checks import listed
from mtl_mwgrad.scoring.figures import Figures
from mtl_mwgrad.step.networks.losses import NetworkLosses
from mtl_mwgrad.step.networks.model import NetworkModel, NetworkPass, run_networks
from mtl_mwgrad.step.step import Outcome
from mtl_mwgrad.training.fit import Fit
from mtl_mwgrad.training.unused_parameters import WATCHED_STEPS


class NetworkFit(Fit[NetworkLosses]):
    model: NetworkModel
    _steps = 0

    def after_step(self, outcome: Outcome[NetworkLosses]) -> None:
        # An optimiser such as Adam would blow up the entropy term, which is all that these have in this batch.
        resting = outcome.losses.resting_parameters()
        if resting:
            outcome.directions = [
                (parameter, torch.zeros_like(parameter) if parameter in resting else direction)
                for parameter, direction in outcome.directions
            ]
        self._steps += outcome.position.ends_step
        idle = outcome.losses.roles.idle_names
        if idle and outcome.position.ends_step and self._steps == WATCHED_STEPS:
            warnings.warn(
                f"No loss has reached these trainable parameters in the first {WATCHED_STEPS} steps, and they are not "
                f"learning: {listed(idle)}. If they are unused, freeze them with requires_grad_(False).",
                stacklevel=1,
            )

    @torch.enable_grad()
    def run_again(self, batch: object) -> NetworkPass:
        return run_networks(self.model.ensemble, batch)

    def idle_parameters(self, first: NetworkLosses) -> list[nn.Parameter]:
        return first.roles.idle

    def figures(self, losses: NetworkLosses, in_full: bool) -> Figures:
        values, weights = torch.stack([losses.labelled_values(), self.method.flow.mean_weights]).tolist()
        columns = zip(losses.names, values, weights, strict=True)
        return {name: {"loss": value, "weight": weight} for name, value, weight in columns}

    def headlines(self) -> dict[str, str]:
        return dict.fromkeys(self.model.ensemble.objectives, "loss")
