"""The LightningModule, which connects the step to the Trainer."""

import os
from collections.abc import Callable, Collection, Iterator
from copy import deepcopy
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from mtl_mwgrad.checkpoints.specs import describe, hyperparameters
from mtl_mwgrad.checks import require_choice, require_count
from mtl_mwgrad.data.encoder import connect, encoders
from mtl_mwgrad.data.loaders import as_tensors, sources
from mtl_mwgrad.data.origins import origins_of_rows
from mtl_mwgrad.flow.estimators import Blob, Estimator
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import are_per_particle, mixing_refused, priority_table
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.models.answers import Answers
from mtl_mwgrad.models.ensemble import Ensemble, evaluating
from mtl_mwgrad.models.exporting import write_for_peft
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.lora import LoRA
from mtl_mwgrad.scoring import conformal
from mtl_mwgrad.step.batches import Part, as_parts, check_batch, has_targets
from mtl_mwgrad.step.gradients import Particles, with_gradient
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import zip_tensors
from mtl_mwgrad.tasks.task import Prediction, Task
from mtl_mwgrad.training import lightning_internals, sharding
from mtl_mwgrad.training.checkpoint_hooks import CheckpointHooks
from mtl_mwgrad.training.hardware import embedding_on
from mtl_mwgrad.training.hparams_tab import log_settings
from mtl_mwgrad.training.numerics import full_precision
from mtl_mwgrad.training.optimisers.optimization import Optimization, OptimizerFactory, SchedulerFactory
from mtl_mwgrad.training.optimisers.optimized_parameters import OptimizedParameters, own_parameters
from mtl_mwgrad.training.samplers import score_each_item_once
from mtl_mwgrad.training.subclassing import run_base_first
from mtl_mwgrad.training.support import DEFAULT_PARTICLES, checked_head_estimator, particles_of_front, require_supported
from mtl_mwgrad.training.transfer import moves_in_bulk, transferred
from mtl_mwgrad.training.validation_rows import ValidationRows


class MWGraDModule(CheckpointHooks):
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

    shard_backbone = False  # for a pickle that lacks it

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
        if is_front := are_per_particle(priorities):
            num_particles = arguments["num_particles"] = particles_of_front(len(priorities or ()), num_particles)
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
        self.head_estimator, self.kernel_space, self.gram_space = head_estimator, kernel_space, gram_space
        self.update_weights_every = update_weights_every
        self.optimization = Optimization(optimizer, lr_scheduler, lr_scheduler_interval, backbone_lr_factor)
        self.optimized = OptimizedParameters()
        self.spec = describe(arguments)
        #: The figures of the latest validation or test pass, as `metrics.json` holds them.
        self.report: dict[str, Any] = {}
        #: `load` ends in evaluation mode. These are the modules that a fit puts back into training mode.
        self.modules_to_train: list[str] = []
        self._first_epochs = {}
        self._scoring: Any = None
        self._met: tuple[Any, ...] = ()
        lightning_internals.set_hyperparameters(self, hyperparameters(self.spec))

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        hooks = ["setup", "teardown", "on_save_checkpoint", "on_load_checkpoint", "on_train_epoch_end"]
        hooks += ["on_before_optimizer_step", "on_validation_epoch_start", "on_validation_epoch_end"]
        hooks += ["on_test_epoch_start", "on_test_epoch_end"]
        run_base_first(cls, MWGraDModule, hooks)

    @property
    def tasks(self) -> dict[str, Task]:
        return self.ensemble.tasks

    @property
    def schema(self) -> Any:
        """How the model reads a table, if it was trained on one."""
        return getattr(self.ensemble.encoder, "schema", None)

    @property
    def split_record(self) -> Any:
        """The rows of tables that the model has seen."""
        return getattr(self.ensemble.encoder, "split_record", None)

    @property
    def backbone(self) -> Any:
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
        own = (
            buffer for name, buffer in self.named_buffers("", recurse) if not name.startswith(("ensemble.", "flow."))
        )
        return chain(*(part.buffers() for part in self.ensemble.networks() if recurse), own)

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
        alone.calibration, alone.report = None, {}
        return alone

    def save_adapters(self, folder: str | os.PathLike[str], particle: int) -> None:
        """Write one particle's adapters, without its trunk and heads, for `peft.PeftModel.from_pretrained`."""
        self._require_particle(particle)
        write_for_peft(self.ensemble, particle, Path(folder))

    def _require_particle(self, index: int) -> None:
        if index not in range(-self.flow.num_particles, self.flow.num_particles):
            raise ValueError(f"There is no particle {index!r}. Choose one from 0 to {self.flow.num_particles - 1}.")

    # Meeting the data

    def setup(self, stage: str) -> None:
        require_supported(self.trainer)
        log_settings(self.trainer)
        if self.trainer.world_size > 1:
            score_each_item_once(self.trainer)
        self._end_fit()
        self._meet_data([])
        self._validation_rows = ValidationRows(self._validation_rows.sums)
        if stage == "fit" and self.ensemble.adapted is not None:
            self.ensemble.adapted.renew_fingerprint()
        if self.shard_backbone:
            sharding.shard(self, self.trainer)
        if stage == "fit" and not self.training:
            for name, module in self.named_modules():
                module.training |= name in self.modules_to_train

    def _meet_data(self, loaders: list[Any]) -> None:
        for data in sources(lightning_internals.datamodule(self.trainer), loaders):
            if not any(data is met for met in self._met):
                connect(self.ensemble, data)
                self._met += (data,)

    def _check_batch(self, batch: Any, dataloader_idx: int) -> None:
        if (trainer := lightning_internals.attached_trainer(self)) is None or trainer.state.stage is None:
            return
        self._meet_data(lightning_internals.active_loaders(trainer).flattened)
        if trainer.state.stage != "predict":
            check_batch(batch if self._scoring is None else self._scoring.named(batch, dataloader_idx), self.ensemble)

    def _transfer_batch(self, batch: Any, device: torch.device) -> Any:
        return transferred(batch, device) if moves_in_bulk(batch, self) else None

    # Training

    def configure_optimizers(self) -> Any:
        self.optimized.begin(self, is_resumed=self.trainer.ckpt_path is not None)
        parameters = trainable(self.ensemble)
        # An override adds a subclass's own parameters itself, and torch refuses a parameter in two groups.
        if type(self).configure_optimizers is MWGraDModule.configure_optimizers:
            parameters += own_parameters(self).values()
        configured = self.optimization.configure(parameters, self.ensemble, self.trainer)
        self.optimized.fit_stored_state(self, configured["optimizer"] if isinstance(configured, dict) else configured)
        return configured

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not self.optimization.waits_for_validation(scheduler):
            super().lr_scheduler_step(scheduler, metric)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the mean loss, with the method's direction as its gradient."""
        parts = as_parts(batch)
        return self._moved(parts, self._current_fit().step.features(parts), batch_idx)

    @torch.compiler.disable  # the networks are worth compiling, and the rest cannot be
    def _moved(self, parts: list[Part], features: list[Any], batch_idx: int) -> Tensor:
        return with_gradient(*self._current_fit().advance(self, parts, features, batch_idx))

    @torch.compiler.disable
    def _current_fit(self) -> Any:
        """Made on demand and not in a hook, which a subclass may have replaced."""
        if self._fit is None:
            from mtl_mwgrad.training.fit import Fit  # a model that only predicts loads neither this nor `ScoringPass`

            self._show_training_data()
            self._fit = Fit(self, self._first_epochs if self.global_step else None)
        return self._fit

    def _show_training_data(self) -> None:
        """To the encoder, which may change the tasks."""
        before, trainer = describe(self.tasks), self.trainer
        datamodule = lightning_internals.datamodule(trainer)
        origins = origins_of_rows(lightning_internals.training_loaders(trainer))
        for data in [*sources(datamodule, []), *([] if hasattr(datamodule, "encoder_for") else origins)]:
            for encoder in encoders(self.ensemble):
                encoder.begin_fit(data, self.ensemble, is_resumed=bool(self.global_step))
        self.spec["tasks"] |= {name: spec for name, spec in describe(self.tasks).items() if spec != before[name]}

    def _end_fit(self) -> None:
        self._first_epochs = self._first_epochs if self._fit is None else self._fit.ledger.first_epochs()
        self._fit, self._scoring, self._met = None, None, ()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._fit is not None and self._fit.idle is not None:
            self._fit.idle.withhold(optimizer)

    def on_train_epoch_end(self) -> None:
        if self._fit is not None:
            self._fit.ledger.close_epoch()

    # Validation and test

    def on_validation_epoch_start(self) -> None:
        self._start_scoring("val")

    def on_test_epoch_start(self) -> None:
        self._start_scoring("test")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._scoring.update(batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, *([dataloader_idx] if dataloader_idx else []))

    def on_validation_epoch_end(self) -> None:
        scoring, trainer = self._scoring, self.trainer
        self._finish_scoring()
        if scoring is not None and not trainer.sanity_checking:
            self.calibration = scoring.calibrator.compute()
            if scoring.row_sums is not None:
                self._validation_rows.end(trainer, scoring.row_sums, self.calibration)
            if trainer.state.fn == "fit":
                self.optimization.validated(trainer, scoring.overall(self.report)["loss"])

    def on_test_epoch_end(self) -> None:
        self._finish_scoring()

    def _start_scoring(self, split: str) -> None:
        from mtl_mwgrad.training.scoring_pass import ScoringPass

        loaders = lightning_internals.active_loaders(self.trainer)
        if split == "test":
            self._meet_data(loaders.flattened)
            for origin in origins_of_rows(loaders.flattened):
                origin.require_untrained(self.ensemble)
        self._scoring = ScoringPass(
            split, loaders, self.ensemble, self.flow, Ranks(self.trainer.world_size), self.calibration
        )
        if split == "val":
            self._scoring.row_sums = self._validation_rows.begin(self.trainer, self.tasks, self.weights.device)

    def _finish_scoring(self) -> None:
        if self._scoring is not None:  # a subclass's hook may get here twice
            self.report, self._scoring = self._scoring.finish(self), None

    # Prediction

    def forward(self, inputs: Any) -> dict[str, Tensor]:
        """Per task, the particles' mean probabilities or mean value."""
        means = {name: prediction.mean for name, prediction in self._in_batches(self.ensemble, inputs).items()}
        if lightning_internals.is_being_traced(self):  # for a logger's graph
            return tuple(means.values())  # type: ignore[return-value]
        return self._as_answers(means)

    @torch.no_grad()
    def predict(self, inputs: Any) -> dict[str, Prediction]:
        """Per task, the prediction with its confidence and uncertainties, in evaluation mode."""
        with evaluating(self.ensemble), full_precision(self.device):
            return self._as_answers(self._in_batches(self.ensemble, inputs))

    @torch.no_grad()
    def intervals(
        self, inputs: Any, coverage: float = 0.9, tasks: Collection[str] | None = None, per_class: bool = False
    ) -> dict[str, Any]:
        """Per task, `(lower, upper)` for numbers, or a boolean set (B, C) of classes, calibrated on validation.

        Args:
            coverage: The least probability with which it holds the label of a row like the validation rows.
            tasks: The names of the tasks to answer for. By default all that are of a shipped kind.
            per_class: Make the sets hold each class with that probability. A class with too few validation labels
                is then in every set, and a warning names it.
        """
        ensemble = self.ensemble
        limits = conformal.calibrated_limits(ensemble, self.calibration, coverage, tasks, per_class)
        with evaluating(ensemble), full_precision(self.device):
            sets = self._in_batches(lambda x: conformal.regions_within(limits, self.tasks, ensemble.outputs(x)), inputs)
        return self._as_answers(sets)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Prediction]:
        if not has_targets(batch):
            try:
                return self.predict(batch)
            except (TypeError, AttributeError, ValueError):
                if not isinstance(batch, tuple | list) or isinstance(batch[0], str):
                    raise
        return self.predict(batch[0])  # the networks take no sequence, so the rest of it is labels

    def _as_answers(self, by_task: dict[str, Any]) -> dict[str, Any]:
        withheld = self.ensemble.untrained - by_task.keys()
        return Answers(by_task, withheld) if withheld and self.ensemble.is_fitted else by_task

    def _in_batches(self, answer: Callable[[Any], Any], inputs: Any) -> Any:
        """The `answer` to what a loader would have made of the `inputs`."""
        encoder: Any = self.ensemble.encoder
        with embedding_on(self.device):
            inputs = inputs if encoder is None else encoder.encode(inputs)
        batches = encoder.batches(inputs) if hasattr(encoder, "batches") else [inputs]
        first, *rest = (answer(move_data_to_device(as_tensors(x, self.weights.dtype), self.device)) for x in batches)
        return zip_tensors(torch.cat, [first, *rest]) if rest else first
