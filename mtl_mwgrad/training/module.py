"""The LightningModule: its settings, and the hooks that call the step."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Literal

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from mtl_mwgrad.checkpoints.specs import describe
from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.data.encoder import encoder_of
from mtl_mwgrad.data.origins import show_training_data
from mtl_mwgrad.flow.estimators import SVGD, Blob, Estimator, Independent
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import are_per_particle, mixing_refused, priority_table
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.lora import LoRA
from mtl_mwgrad.models.parameter_groups import ParameterGroups
from mtl_mwgrad.step.batches import as_parts, check_batch
from mtl_mwgrad.step.ensemble.model import EnsembleModel
from mtl_mwgrad.step.gradients import Particles
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.parting import part_equal_particles
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training import lightning_internals, sharding
from mtl_mwgrad.training.callbacks.batch_statistics import BatchStatistics
from mtl_mwgrad.training.callbacks.checks import LabelChecks, SettingChecks
from mtl_mwgrad.training.callbacks.lifecycle import EnsembleLifecycle
from mtl_mwgrad.training.callbacks.training_log import TrainingLog
from mtl_mwgrad.training.ensemble_fit import EnsembleFit
from mtl_mwgrad.training.meeting import meet_data
from mtl_mwgrad.training.method_module import Split
from mtl_mwgrad.training.optimisers.optimization import Optimization, OptimizerFactory, SchedulerFactory
from mtl_mwgrad.training.optimisers.optimized_parameters import own_parameters
from mtl_mwgrad.training.predicting import Predicting
from mtl_mwgrad.training.scoring_pass import ScoringPass
from mtl_mwgrad.training.support import DEFAULT_PARTICLES, checked_head_estimator, particles_of_front
from mtl_mwgrad.training.transfer import moves_in_bulk, transferred


class MWGraDModule(Predicting):
    """Trains m networks at once: the trunks move by MWGraD, the heads by SVGD.

    A batch is `(inputs, {task name: targets})`. It may leave out tasks, so each can have a loader of its own.
    A third item, (B,), weighs its rows in the losses and the metrics.

    Args:
        trunk: Makes a fresh trunk for each particle: a shipped one such as ConvNet, or any factory of an nn.Module.
        tasks: The tasks by name. On the command line a shipped DataModule supplies them.
        feature_dim: Size of the trunk's features. The shipped trunks know theirs.
        num_particles: The number of networks, m.
        estimator: How the trunks interact: Blob (the default), SVGD, Critic or Independent.
        weighting: How the tasks are weighed: ProjectedGradient (the default), MinNorm, PerParticleMinNorm,
            Uniform, Fixed or TorchJD.
        temperature: τ, the strength of the entropy term that keeps the particles apart.
        kernel_space: Whether kernels compare the particles' outputs on the batch, or their parameters.
        update_weights_every: Optimiser steps between updates of the weights. 1 is the paper's algorithm.
        normalize_gradients: Rescale the tasks' gradients to a common norm before weighing them. By default it is on,
            except under Uniform, Fixed and the rules that read the losses.
        head_estimator: How each task's heads interact. By default SVGD, or Independent if the trunks are.
        optimizer: Makes the optimiser from the parameters. It is fused where it can be.
        lr_scheduler: Makes the schedule from the optimiser. A `total_steps` left open becomes the run's length.
        backbone: Makes one network that runs in front of all trunks.
        freeze_backbone: Leave the backbone's parameters and statistics as they are.
        gram_space: Where the tasks' gradients are compared to update the weights: at the parameters, as in the
            paper, with a backward pass per task, or at the features, with none.
        lr_scheduler_interval: Whether the schedule advances with each optimiser step or each epoch. By default
            torch's schedules count as its documentation has it, and any other counts steps.
        backbone_lr_factor: The backbone's learning rate over the optimiser's. A pretrained one needs less than 1.
        priorities: How much each task matters, by name; a task that is not named has 1. A priority multiplies the
            task's weight under any rule, and its share in `val/score` and `val/loss`. A list has a mapping for each
            particle, which makes the particles a front of trade-offs.
        losses: Further objectives by name, each a function of one particle's outputs by task name, and the batch.
        adapters: A LoRA. It freezes the backbone, and gives each particle its own low-rank changes to it.
        shard_backbone: Under ddp, give each rank only its part of a frozen backbone, which one device cannot hold.
        parameter_groups: Options of the optimiser by patterns of the parameters' names, as in
            `{"*.bias": {"weight_decay": 0}, "backbone.*": {"lr_factor": 0.1}}`. The names begin with `backbone.`,
            `trunk.`, `heads.TASK.` or `adapters.`.
    """

    def __init__(
        self,
        trunk: Callable[[], nn.Module],
        tasks: dict[str, Task],
        feature_dim: int | None = None,
        num_particles: int = DEFAULT_PARTICLES,
        estimator: Estimator | None = None,
        weighting: Weighting | None = None,
        temperature: float = 0.01,
        kernel_space: Literal["outputs", "parameters"] = "outputs",
        update_weights_every: int = 16,
        normalize_gradients: bool | None = None,
        head_estimator: Estimator | None = None,
        optimizer: OptimizerFactory = torch.optim.AdamW,
        lr_scheduler: SchedulerFactory | None = None,
        backbone: Callable[[], nn.Module] | None = None,
        freeze_backbone: bool = False,
        gram_space: Literal["parameters", "features"] = "parameters",
        lr_scheduler_interval: Literal["step", "epoch"] | None = None,
        backbone_lr_factor: float = 1.0,
        priorities: dict[str, float] | list[dict[str, float]] | None = None,
        losses: dict[str, Callable] | None = None,
        adapters: LoRA | None = None,
        shard_backbone: bool = False,
        parameter_groups: dict[str, dict[str, Any]] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        require_choice("kernel_space", kernel_space, ("outputs", "parameters"))
        require_choice("gram_space", gram_space, ("parameters", "features"))
        is_front = are_per_particle(priorities)
        if is_front:
            num_particles = particles_of_front(len(priorities or ()), num_particles)
            arguments["num_particles"] = num_particles
        head_estimator = checked_head_estimator(estimator, head_estimator, is_front)
        if freeze_backbone and backbone is None:
            raise ValueError("freeze_backbone is set, and there is no backbone. Give one, or leave it out.")

        groups = ParameterGroups(parameter_groups)
        self.ensemble = Ensemble(
            trunk, tasks, num_particles, feature_dim, backbone, freeze_backbone, losses, adapters, groups
        )
        self.shard_backbone = shard_backbone
        if shard_backbone:
            sharding.require_frozen(self.ensemble.backbone)
        if is_front and self.ensemble.common_parameters():
            raise mixing_refused("a parameter that they share", "Freeze the backbone, and take MLP for SharedMLP")

        shape = (len(self.ensemble.objectives), num_particles, max(Particles(self.ensemble.trunks).dim, 1))
        self.flow = Flow(
            estimator or Blob(),
            weighting or ProjectedGradient(),
            shape,
            temperature,
            normalize_gradients,
            priorities=priority_table(priorities, self.ensemble.objectives),
        )
        self.head_estimator = head_estimator
        self.kernel_space = kernel_space
        self.gram_space = gram_space
        optimization = Optimization(optimizer, lr_scheduler, lr_scheduler_interval, backbone_lr_factor, groups)
        self._set_up(arguments, optimization)

    # Training and scoring

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the mean loss, with the method's direction as its gradient."""
        fit = self._current_fit()
        return self._step(fit, fit.model.run_trunks(as_parts(batch)), batch_idx)

    def _own_callbacks(self) -> list[Callback]:
        run = self._run
        checks = [SettingChecks(self, run), LabelChecks(self, run, self.ensemble)]
        return [*checks, BatchStatistics(self, run), TrainingLog(self, run), EnsembleLifecycle(self, run)]

    def _part_equal_particles(self) -> None:
        part_equal_particles(self.ensemble.trunks, list(self.ensemble.heads))

    def _needs_other_particles(self) -> str | None:
        estimator = self.flow.estimator
        if self.ensemble.backbone is not None and trainable(self.ensemble.backbone):
            return "a trained backbone"
        if self.ensemble.common_parameters():
            return "weights that the trunks share, as those of a SharedMLP"
        if isinstance(estimator, Independent) or not trainable(self.ensemble.trunks):
            return None
        if isinstance(estimator, SVGD) or not estimator.accepts_outputs:
            return f"{type(estimator).__name__} on the trunks"
        return "a kernel on parameters" if self.kernel_space == "parameters" else None

    def _new_pass(self, split: Split) -> ScoringPass:
        loaders = lightning_internals.active_loaders(self.trainer)
        return ScoringPass(split, loaders, self.ensemble, self.flow, Ranks(self.trainer.world_size), self.calibration)

    @torch.compiler.disable
    def _current_fit(self) -> EnsembleFit:
        """It begins at the first batch, when a checkpoint is restored and callbacks have frozen what they want."""
        if not isinstance(self._run.fit, EnsembleFit):
            is_resumed = self.global_step > 0
            self._show_training_data(is_resumed)
            self.optimized.release_checkpoint()
            ranks = self._row_ranks()
            outer = list(own_parameters(self).values())
            model = EnsembleModel(self.ensemble, self.flow, self.head_estimator, self.kernel_space, ranks, outer)
            method = Method(self.flow, self.update_weights_every, self.gram_space, ranks, self.ensemble.share)
            self._part_equal_particles()
            self._run.fit = EnsembleFit(model, method, self._run.first_epochs, is_resumed)
        self._run.fit.outcome = None  # under a Tuner, no callback has let go of the last batch's graph
        return self._run.fit

    def _show_training_data(self, is_resumed: bool) -> None:
        """The encoder measures the training rows. If it changes a task, checkpoints must hold the changed one."""
        before = describe(self.tasks)
        datamodule = lightning_internals.datamodule(self.trainer)
        show_training_data(self.ensemble, datamodule, lightning_internals.training_loaders(self.trainer), is_resumed)
        for name, spec in describe(self.tasks).items():
            if spec != before[name]:
                self.spec["tasks"][name] = spec

    def _meet_batch(self) -> None:
        trainer = lightning_internals.attached_trainer(self)
        if trainer is not None and trainer.state.stage is not None:
            meet_data(self.ensemble, trainer, self._run, lightning_internals.active_loaders(trainer).flattened)

    def _check_batch(self, batch: object, dataloader_idx: int) -> None:
        trainer = lightning_internals.attached_trainer(self)
        if trainer is None or trainer.state.stage is None or trainer.predicting:
            return
        if self._run.scoring is not None and not trainer.training:
            batch = self._run.scoring.named(batch, dataloader_idx)
        check_batch(batch, self.ensemble)

    def _transfer_batch(self, batch: object, device: torch.device) -> object:
        return transferred(batch, device) if moves_in_bulk(batch, self) else None

    # What users read and set

    @property
    def tasks(self) -> dict[str, Task]:
        """The model's own copies of the tasks, by name."""
        return self.ensemble.tasks

    @property
    def schema(self) -> Any:
        """How the model reads a table, if it was trained on one."""
        encoder = encoder_of(self.ensemble)
        return None if encoder is None else encoder.schema

    @property
    def split_record(self) -> Any:
        """The rows of tables that the model has seen."""
        encoder = encoder_of(self.ensemble)
        return None if encoder is None else encoder.split_record

    @property
    def backbone(self) -> nn.Module | None:
        """The network in front of the trunks. Lightning's `BackboneFinetuning` looks for it under this name."""
        return self._modules.get("backbone", self.ensemble.backbone)  # a subclass may have one of its own

    # One particle by itself

    def particle(self, index: int) -> "MWGraDModule":
        """A copy of that one particle alone, with its adapters merged. Validate it before asking for `intervals`."""
        self._require_particle(index)
        alone = deepcopy(self)
        alone.ensemble.keep_particle(index)
        alone.flow.keep_particle(index)
        alone.flow.resize(max(Particles(alone.ensemble.trunks).dim, 1))
        for arguments in (alone.spec, alone.hparams):
            arguments["num_particles"] = 1
            if arguments.get("adapters"):
                arguments.update(adapters=None, freeze_backbone=True)
            if isinstance(arguments.get("priorities"), list):
                arguments["priorities"] = arguments["priorities"][index]
        if alone.subclass_spec:  # its constructor may not take these arguments, so `load` picks the particle again
            alone.subclass_spec.setdefault("particle", int(index))
        alone.calibration = None
        alone.report = {}
        return alone
