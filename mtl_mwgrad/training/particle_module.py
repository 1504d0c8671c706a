"""The LightningModule for any network and any losses."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import State, network_pickles
from mtl_mwgrad.checkpoints.differences import Attributes
from mtl_mwgrad.checkpoints.specs import Factory
from mtl_mwgrad.flow.estimators import Blob, Estimator, Independent
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import are_per_particle, priority_table
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.models.layout import decoded_layout
from mtl_mwgrad.models.lora import LoRA
from mtl_mwgrad.models.network_ensemble import NetworkEnsemble
from mtl_mwgrad.models.parameter_groups import ParameterGroups
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.networks.model import NetworkModel, NetworkPass, names_in, run_networks
from mtl_mwgrad.step.parting import part_equal_particles
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.batch_statistics import BatchStatistics
from mtl_mwgrad.training.callbacks.checks import SettingChecks
from mtl_mwgrad.training.callbacks.lifecycle import NetworkLifecycle
from mtl_mwgrad.training.callbacks.training_log import TrainingLog
from mtl_mwgrad.training.fit import Fit
from mtl_mwgrad.training.loss_pass import LossPass
from mtl_mwgrad.training.method_module import MethodModule, Split
from mtl_mwgrad.training.network_fit import NetworkFit
from mtl_mwgrad.training.optimisers.muon import Muon
from mtl_mwgrad.training.optimisers.optimization import Optimization, OptimizerFactory, SchedulerFactory
from mtl_mwgrad.training.optimisers.optimized_parameters import own_parameters
from mtl_mwgrad.training.optimisers.schedule import WarmupLinearDecay
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.support import DEFAULT_PARTICLES, particles_of_front, require_trainable_estimator
from mtl_mwgrad.training.validation_rows import ValidationRows

#: The arguments of the default optimiser, which is `Muon`.
DEFAULT_MUON: dict[str, Any] = {"lr": 0.005, "betas": (0.95, 0.999), "weight_decay": 0.0}
_REACH = "ensemble._extra_state"


class ParticleModule(MethodModule):
    """Trains m copies of any network on several losses, by MWGraD.

    Args:
        make_network: Makes a fresh `nn.Module` for each particle.
        losses: A function of one particle's network and a batch, as the loader gave it. It returns scalar losses by
            name. The first batch gives all names, and a later one may leave some out.
        num_particles: The number of networks, m.
        estimator: How the networks interact: Blob (the default), SVGD, Critic or Independent. Kernels compare their
            parameters.
        weighting: How the losses are weighed: ProjectedGradient (the default), MinNorm, PerParticleMinNorm,
            Uniform, Fixed or TorchJD.
        temperature: τ, the strength of the entropy term that keeps the particles apart.
        update_weights_every: Optimiser steps between updates of the weights. An update takes a backward pass per loss.
        normalize_gradients: Rescale the losses' gradients to a common norm before weighing them. By default it is on,
            except under Uniform, Fixed and the rules that read the losses.
        priorities: How much each loss matters, by name; a loss that is not named has 1. A list has a mapping for each
            particle, which makes the particles a front of trade-offs.
        adapters: A LoRA. The network is then made once and frozen, and each particle has its own low-rank changes.
        optimizer: Makes the optimiser from the parameters. By default Muon at a rate of 0.005, which suits a network
            that starts from random weights.
        lr_scheduler: Makes the schedule from the optimiser. An optimiser of your own has none by default. The default
            one has WarmupLinearDecay, if the run's length is known.
        lr_scheduler_interval: Whether the schedule advances with each optimiser step or each epoch. By default
            torch's schedules count as its documentation has it, and any other counts steps.
        parameter_groups: Options of the optimiser by patterns of the parameters' names in the network, as in
            `{"*.bias": {"weight_decay": 0}, "backbone.*": {"lr_factor": 0.1}}`.
    """

    ensemble: NetworkEnsemble

    def __init__(
        self,
        make_network: Callable[[], nn.Module],
        losses: Callable[..., Any],
        num_particles: int = DEFAULT_PARTICLES,
        estimator: Estimator | None = None,
        weighting: Weighting | None = None,
        temperature: float = 1e-5,
        update_weights_every: int = 8,
        normalize_gradients: bool | None = None,
        priorities: dict[str, float] | list[dict[str, float]] | None = None,
        adapters: LoRA | None = None,
        optimizer: OptimizerFactory | None = None,
        lr_scheduler: SchedulerFactory | None = None,
        lr_scheduler_interval: Literal["step", "epoch"] | None = None,
        parameter_groups: dict[str, dict[str, Any]] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        is_front = are_per_particle(priorities)
        if is_front:
            num_particles = particles_of_front(len(priorities or ()), num_particles)
            arguments["num_particles"] = num_particles
        require_trainable_estimator("estimator", estimator, is_front)
        groups = ParameterGroups(parameter_groups)

        losses = losses.prepared() if isinstance(losses, Factory) else losses
        self.ensemble = NetworkEnsemble(make_network, losses, num_particles, adapters)
        shape = (0, num_particles, 1)  # the first batch tells how many losses there are, and what they reach
        self.flow = Flow(estimator or Blob(), weighting or ProjectedGradient(), shape, temperature, normalize_gradients)
        self._priorities = priorities
        optimization = Optimization(
            optimizer or partial(Muon, **DEFAULT_MUON), lr_scheduler, lr_scheduler_interval, parameter_groups=groups
        )
        if optimizer is None and lr_scheduler is None:
            optimization.schedule_if_length_is_known(WarmupLinearDecay)
        self._set_up(arguments, optimization)

    # What users call

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        """Call each network with these arguments. Each tensor that they return gets the particles as its first axis.

        What cannot be stacked, such as a detector's boxes, becomes a list with each particle's value.
        """
        return self.ensemble(*arguments, **keywords)

    def network(self, index: int) -> Any:
        """A copy of one particle's network, of your own class, in evaluation mode and with its adapters merged."""
        self._require_particle(index)
        return self.ensemble.network(index).eval()

    @property
    def loss_names(self) -> list[str]:
        """The names of the losses, in the order of `weights`. It is empty before the first batch."""
        return self.ensemble.objectives

    # Training

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the mean loss, with the method's direction as its gradient."""
        if self._run.fit is None:
            self._part_equal_particles()
        else:
            self._run.fit.outcome = None  # under a Tuner, no callback has let go of the last batch's graph
        network_pass = run_networks(self.ensemble, batch)
        return self._step(self._run.fit or self._begin_fit(network_pass), network_pass, batch_idx)

    @torch.compiler.disable
    def _begin_fit(self, first: NetworkPass) -> Fit:
        """A resumed fit keeps the names of its losses, which its next batch need not all have."""
        ranks = self._row_ranks()
        if self.global_step == 0 or not self.loss_names:
            names = names_in(first, Ranks(self.trainer.world_size))
            if not names:
                raise ValueError("`losses` gave no loss for the first batch, which must name all of them.")
            self._name_losses(names)
        self.optimized.release_checkpoint()
        model = NetworkModel(self.ensemble, self.flow, ranks, list(own_parameters(self).values()))
        self._run.fit = NetworkFit(
            model, Method(self.flow, self.update_weights_every, ranks=ranks, share=self.ensemble.share)
        )
        return self._run.fit

    def _name_losses(self, names: list[str]) -> None:
        """The weights start afresh if these are other losses than before."""
        if names != self.loss_names and names:
            self.flow.set_objectives(len(names), priority_table(self._priorities, names))
        self.ensemble.reach = {name: set() for name in names}

    def _own_callbacks(self) -> list[Callback]:
        kinds = (SettingChecks, BatchStatistics, TrainingLog, NetworkLifecycle)
        return [kind(self, self._run) for kind in kinds]

    @torch.compiler.disable
    def _part_equal_particles(self) -> None:
        part_equal_particles(self.ensemble.trunks)

    def _needs_other_particles(self) -> str | None:
        estimator = self.flow.estimator
        if type(estimator) is Independent:
            return None
        return f"a ParticleModule's {type(estimator).__name__} in place of Independent"

    def _new_pass(self, split: Split) -> LossPass:
        loaders = lightning_internals.active_loaders(self.trainer)
        return LossPass(split, loaders, self.ensemble, self.flow, Ranks(self.trainer.world_size), self._priorities)

    # Stored data

    def _load_from_state_dict(self, state_dict: State, prefix: str, *arguments: Any, **keywords: Any) -> None:
        """The weights need their shape before they are loaded."""
        if prefix + _REACH in state_dict:
            names = list(decoded_layout(state_dict[prefix + _REACH])["reach"])
            if names:
                self._name_losses(names)
            else:  # the stored model has never trained
                state_dict |= self.flow.state_dict(prefix=prefix + "flow.")
                state_dict[prefix + _REACH] = self.ensemble.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)

    def _state_for_fine_tuning(self, stored: State) -> State:
        fresh = {key: value for key, value in self.state_dict().items() if key.startswith("flow.") or key == _REACH}
        return {key: value for key, value in stored.items() if not key.startswith("flow.")} | fresh

    def _stored_model(self) -> network_pickles.StoredNetworks:
        objects = {
            "losses": self.ensemble.loss_function,
            "estimator": self.flow.estimator,
            "weighting": self.flow.weighting,
            "optimizer": self.optimization.optimizer,
            "lr_scheduler": self.optimization.scheduler,
        }
        checkpoint = self._progress() | {"recipe": self._recipe(), "lr": self.optimization.rate}
        return network_pickles.stored_networks(self, self.__getstate__(), checkpoint, objects)

    @classmethod
    def _restored_attributes(cls, stored: network_pickles.StoredNetworks) -> Attributes:
        model = network_pickles.restored_networks(stored, ParticleModule)
        model._run = Run(validation_rows=ValidationRows(stored["checkpoint"]["validation_rows"]))
        model.optimization.rate = stored["checkpoint"]["lr"]
        return vars(model)
