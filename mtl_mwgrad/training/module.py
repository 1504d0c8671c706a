"""The LightningModule: its settings, and the hooks that call the step."""

import os
from collections.abc import Callable, Iterator
from copy import deepcopy
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities.types import LRSchedulerTypeUnion, OptimizerLRScheduler
from torch import Tensor, nn

from mtl_mwgrad.checkpoints.specs import describe, hyperparameters
from mtl_mwgrad.checks import require_choice, require_count
from mtl_mwgrad.data.encoder import encoder_of
from mtl_mwgrad.data.origins import show_training_data
from mtl_mwgrad.flow.estimators import Blob, Estimator
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import are_per_particle, mixing_refused, priority_table
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.memory import release_every_few_batches
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.lora import LoRA
from mtl_mwgrad.models.peft_folder import write_for_peft
from mtl_mwgrad.step.batches import as_parts, check_batch
from mtl_mwgrad.step.ensemble.answers import TrunkPass
from mtl_mwgrad.step.ensemble.model import EnsembleModel
from mtl_mwgrad.step.gradients import Particles, with_gradient, without_autocast
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.step import step
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training import lightning_internals, sharding
from mtl_mwgrad.training.callbacks.checks import Checks
from mtl_mwgrad.training.callbacks.lifecycle import Lifecycle, finish_scoring, start_scoring
from mtl_mwgrad.training.callbacks.model_callback import attach
from mtl_mwgrad.training.callbacks.training_log import TrainingLog
from mtl_mwgrad.training.fit import Fit, position_of_batch
from mtl_mwgrad.training.meeting import meet_data
from mtl_mwgrad.training.optimisers.optimization import Optimization, OptimizerFactory, SchedulerFactory
from mtl_mwgrad.training.optimisers.optimized_parameters import OptimizedParameters, own_parameters
from mtl_mwgrad.training.predicting import Predicting
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.subclassing import run_base_first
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
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        require_count(update_weights_every=update_weights_every)
        require_choice("kernel_space", kernel_space, ("outputs", "parameters"))
        require_choice("gram_space", gram_space, ("parameters", "features"))
        is_front = are_per_particle(priorities)
        if is_front:
            num_particles = particles_of_front(len(priorities or ()), num_particles)
            arguments["num_particles"] = num_particles
        head_estimator = checked_head_estimator(estimator, head_estimator, is_front)
        if freeze_backbone and backbone is None:
            raise ValueError("freeze_backbone is set, and there is no backbone. Give one, or leave it out.")

        self.ensemble = Ensemble(trunk, tasks, num_particles, feature_dim, backbone, freeze_backbone, losses, adapters)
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
        self.update_weights_every = update_weights_every
        self.optimization = Optimization(optimizer, lr_scheduler, lr_scheduler_interval, backbone_lr_factor)
        self.optimized = OptimizedParameters()
        self.report = {}
        self.modules_to_train = []
        self._run = Run()
        self.spec = describe(arguments)
        lightning_internals.set_hyperparameters(self, hyperparameters(self.spec))

    def __init_subclass__(cls, **keywords: object) -> None:
        """An override need not call `super()`. These are the only hooks whose work no callback can do."""
        super().__init_subclass__(**keywords)
        hooks = ["configure_callbacks", "on_save_checkpoint", "on_load_checkpoint", "teardown"]
        hooks += ["on_validation_epoch_start", "on_validation_epoch_end"]
        run_base_first(cls, MWGraDModule, hooks)

    # Lightning's hooks

    def configure_callbacks(self) -> list[Callback]:
        self._run.restart()
        attach(self.trainer, [Checks(self, self._run), TrainingLog(self, self._run), Lifecycle(self, self._run)])
        return []  # Lightning would leave them in the Trainer, which may go on to train another model

    def configure_optimizers(self) -> OptimizerLRScheduler:
        self.optimized.begin(self, is_resumed=self.trainer.ckpt_path is not None)
        parameters = trainable(self.ensemble)
        # An override adds a subclass's own parameters itself, and torch refuses a parameter in two groups.
        if type(self).configure_optimizers is MWGraDModule.configure_optimizers:
            parameters += own_parameters(self).values()
        configured = self.optimization.configure(parameters, self.ensemble, self.trainer)
        self.optimized.fit_stored_state(self, configured["optimizer"] if isinstance(configured, dict) else configured)
        return configured

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the mean loss, with the method's direction as its gradient."""
        fit = self._current_fit()
        return self._step(fit, fit.model.run_trunks(as_parts(batch)), batch_idx)

    def lr_scheduler_step(self, scheduler: LRSchedulerTypeUnion, metric: object) -> None:
        if not self.optimization.waits_for_validation(scheduler):
            super().lr_scheduler_step(scheduler, metric)

    def on_validation_epoch_start(self) -> None:
        if self._run.scoring is None:  # Lightning's Tuner validates without any callback
            start_scoring(self, self._run, "val")

    @torch.compiler.disable
    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        assert self._run.scoring is not None
        self._run.scoring.update(batch, dataloader_idx)
        release_every_few_batches(batch_idx)

    def on_validation_epoch_end(self) -> None:
        finish_scoring(self, self._run)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if dataloader_idx:
            self.validation_step(batch, batch_idx, dataloader_idx)
        else:  # a subclass's validation_step need not take the loader's index
            self.validation_step(batch, batch_idx)

    @torch.compiler.disable  # the networks are worth compiling, and the rest cannot be
    def _step(self, fit: Fit, batch: TrunkPass, batch_idx: int) -> Tensor:
        device = self.flow.weights.device
        position = position_of_batch(self.trainer, batch_idx, self.update_weights_every, device)
        with without_autocast(device):
            fit.measure_targets(batch, position)
            outcome, state = step(fit.model, batch, fit.state, fit.method, position)
        fit.state = state.kept_in(self.flow)
        fit.outcome = outcome
        self.trainer.callback_metrics["train/loss"] = outcome.losses.mean
        fit.ledger.note(outcome.losses.heads, position.epoch)
        directions = self.optimized.with_thawed(
            outcome.directions, self, self.ensemble, self.optimization, fit.method.ranks
        )
        return with_gradient(outcome.losses.mean, directions)

    @torch.compiler.disable
    def _current_fit(self) -> Fit:
        """It begins at the first batch, when a checkpoint is restored and callbacks have frozen what they want."""
        if self._run.fit is None:
            is_resumed = self.global_step > 0
            self._show_training_data(is_resumed)
            self.optimized.release_checkpoint()
            ranks = Ranks(self.trainer.world_size)
            outer = list(own_parameters(self).values())
            model = EnsembleModel(self.ensemble, self.flow, self.head_estimator, self.kernel_space, ranks, outer)
            method = Method(self.flow, self.update_weights_every, self.gram_space, ranks)
            self._run.fit = Fit.begin(model, method, self._run.first_epochs, is_resumed)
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

    def _check_batch(self, batch: object, dataloader_idx: int) -> None:
        trainer = lightning_internals.attached_trainer(self)
        if trainer is None or trainer.state.stage is None:
            return
        meet_data(self.ensemble, trainer, self._run, lightning_internals.active_loaders(trainer).flattened)
        if trainer.predicting:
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

    @property
    def weights(self) -> Tensor:
        """The tasks' weights (K,), or (m, K) under a per-particle rule. They include the priorities."""
        return self.flow.move_weights

    @property
    def lr(self) -> float:
        """The optimiser's learning rate. `Tuner.lr_find` sets it."""
        return self.optimization.learning_rate()

    @lr.setter
    def lr(self, rate: float) -> None:
        self.optimization.set_learning_rate(float(rate), lightning_internals.attached_trainer(self))
        self.hparams["lr"] = float(rate)

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """The networks' and a subclass's. Weight averaging averages these, which would ruin a critic or an encoder."""
        networks = self.ensemble.networks() if recurse else []
        named = self.named_buffers(recurse=recurse)
        of_subclass = (buffer for name, buffer in named if not name.startswith(("ensemble.", "flow.")))
        return chain(*(network.buffers() for network in networks), of_subclass)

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

    def save_adapters(self, folder: str | os.PathLike[str], particle: int) -> None:
        """Write one particle's adapters, without its trunk and heads, for `peft.PeftModel.from_pretrained`."""
        self._require_particle(particle)
        write_for_peft(self.ensemble, particle, Path(folder))

    def _require_particle(self, index: int) -> None:
        if index not in range(-self.flow.num_particles, self.flow.num_particles):
            raise ValueError(f"There is no particle {index!r}. Choose one from 0 to {self.flow.num_particles - 1}.")
