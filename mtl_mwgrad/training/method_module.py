"""What both LightningModules share: the method's state, the optimiser, the step, and the checkpoint's frame."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Literal

import lightning
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities.types import LRSchedulerTypeUnion, OptimizerLRScheduler
from torch import Tensor

from mtl_mwgrad.checkpoints import Checkpoint, Spec, State, checkpoint_format, restoring
from mtl_mwgrad.checkpoints.differences import Attributes
from mtl_mwgrad.checkpoints.specs import describe, hyperparameters
from mtl_mwgrad.checks import require_count
from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.memory import release_every_few_batches
from mtl_mwgrad.models.base_ensemble import BaseEnsemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.peft_folder import write_for_peft
from mtl_mwgrad.scoring.conformal import Calibration
from mtl_mwgrad.step.gradients import with_gradient, without_autocast
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.step import step
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.fit import Fit, position_of_batch
from mtl_mwgrad.training.open_settings import kept_on_resuming
from mtl_mwgrad.training.optimisers.optimization import Optimization
from mtl_mwgrad.training.optimisers.optimized_parameters import OptimizedParameters, own_parameters
from mtl_mwgrad.training.passes import Pass
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.storable import StorableModule
from mtl_mwgrad.training.subclassing import run_base_first
from mtl_mwgrad.training.validation_rows import ValidationRows

Split = Literal["val", "test"]


class MethodModule(StorableModule):
    """The base of `MWGraDModule` and `ParticleModule`."""

    #: No callback can do their work, since Lightning's Tuner runs without any. An override need not call `super()`.
    _HOOKS: ClassVar[Sequence[str]] = (
        "configure_callbacks",
        "on_save_checkpoint",
        "on_load_checkpoint",
        "on_validation_epoch_start",
        "on_validation_epoch_end",
        "on_test_epoch_start",
        "on_test_epoch_end",
    )

    ensemble: BaseEnsemble
    flow: Flow
    #: What the latest validation pass measured for `intervals`.
    calibration: Calibration | None = None
    shard_backbone = False

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        shipped = cls._shipped_class()
        run_base_first(cls, shipped, cls._HOOKS)

    def _set_up(self, arguments: Mapping[str, Any], optimization: Optimization) -> None:
        """The end of a constructor that was given these `arguments`."""
        require_count(update_weights_every=arguments["update_weights_every"])
        self.update_weights_every: int = arguments["update_weights_every"]
        self.optimization = optimization
        self.optimized = OptimizedParameters()
        #: The figures of the latest validation or test pass, as `metrics.json` holds them.
        self.report: dict[str, Any] = {}
        #: `load` ends in evaluation mode. These are the modules that a fit puts back into training mode.
        self.modules_to_train: list[str] = []
        self._run = Run()
        self.spec = describe(arguments)
        lightning_internals.set_hyperparameters(self, hyperparameters(self.spec))

    # What each module defines

    def _own_callbacks(self) -> list[Callback]:
        raise NotImplementedError

    def _new_pass(self, split: Split) -> Pass:
        raise NotImplementedError

    def _state_for_fine_tuning(self, stored: State) -> State:
        """What this model starts from, if `stored` is the state of one with other tasks or losses."""
        raise NotImplementedError

    def _part_equal_particles(self) -> None:
        raise NotImplementedError

    def _needs_other_particles(self) -> str | None:
        """What, if anything, makes a particle's move depend on other particles' parameters or gradients."""
        raise NotImplementedError

    # Training

    def _row_ranks(self) -> Ranks:
        """The processes that each have some rows of a training batch."""
        return Ranks(self.trainer.world_size // self.ensemble.share.size)

    def configure_callbacks(self) -> list[Callback]:
        self._run.restart()
        lightning_internals.attach_before_checkpoints(self.trainer, self._own_callbacks())
        return []  # Lightning would leave them in the Trainer, which may go on to train another model

    def configure_optimizers(self) -> OptimizerLRScheduler:
        self.optimized.begin(self, is_resumed=self.trainer.ckpt_path is not None)
        parameters = trainable(self.ensemble)
        # An override adds a subclass's own parameters itself, and torch refuses a parameter in two groups.
        if type(self).configure_optimizers is MethodModule.configure_optimizers:
            parameters += own_parameters(self).values()
        configured = self.optimization.configure(parameters, self, self.trainer)
        self.optimized.fit_stored_state(self, configured["optimizer"] if isinstance(configured, dict) else configured)
        return configured

    def lr_scheduler_step(self, scheduler: LRSchedulerTypeUnion, metric: object) -> None:
        if not self.optimization.waits_for_validation(scheduler):
            super().lr_scheduler_step(scheduler, metric)

    @torch.compiler.disable  # the networks are worth compiling, and the rest cannot be
    def _step(self, fit: Fit, batch: object, batch_idx: int) -> Tensor:
        """The mean loss, with the method's direction as its gradient. `batch` has gone through the networks."""
        trainer = self.trainer
        device = self.flow.weights.device
        position = position_of_batch(trainer, batch_idx, self.update_weights_every, device)
        with without_autocast(device):
            fit.before_step(batch, position)
            outcome, state = step(fit.model, batch, fit.state, fit.method, position)
        fit.state = state.kept_in(self.flow)
        fit.outcome = outcome
        fit.after_step(outcome)
        trainer.callback_metrics["train/loss"] = outcome.losses.mean
        directions = self.optimized.with_thawed(outcome.directions, self, self.optimization, fit.method.ranks)
        outcome.directions = []  # if nothing else holds a direction, it becomes the gradient without a copy
        return with_gradient(outcome.losses.mean, directions)

    # Validation and test

    def on_validation_epoch_start(self) -> None:
        self._run.require_finite_losses()
        self._run.scoring = self._new_pass("val")
        if self._run.validation_rows.is_watching(self.trainer):
            self._run.scoring.watch_rows()

    def on_test_epoch_start(self) -> None:
        self._run.scoring = self._new_pass("test")

    @torch.compiler.disable
    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        assert self._run.scoring is not None
        self._run.scoring.update(batch, dataloader_idx)
        release_every_few_batches(batch_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if dataloader_idx:
            self.validation_step(batch, batch_idx, dataloader_idx)
        else:  # a subclass's validation_step need not take the loader's index
            self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        trainer = self.trainer
        scoring = self._finish_pass()
        if scoring is None or trainer.sanity_checking:
            return
        self.calibration = scoring.calibration()
        if scoring.row_sums is not None:
            self._run.validation_rows.end(trainer, scoring.row_sums, self.calibration)
        if trainer.state.fn == "fit":
            self.optimization.validated(trainer, scoring.overall(self.report)["loss"])

    def on_test_epoch_end(self) -> None:
        self._finish_pass()

    def _finish_pass(self) -> Pass | None:
        """Log the pass's figures, and return it. None if it has scored nothing, as under a subclass's own step."""
        scoring = self._run.scoring
        self._run.scoring = None
        report = {} if scoring is None else scoring.finish(self)
        if not report:
            return None
        self.report = report
        return scoring

    # Checkpoints

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a small file for serving, which `load` opens. It needs no Trainer, and holds no optimiser's state.

        Args:
            path: A path, or a URL such as `s3://bucket/model.ckpt`.
        """
        trainer = lightning_internals.attached_trainer(self)
        is_running = trainer is not None and not trainer.state.stopped
        state = trainer.strategy.lightning_module_state_dict() if trainer and is_running else self.state_dict()
        checkpoint = {
            "pytorch-lightning_version": lightning.__version__,
            "hyper_parameters": dict(self.hparams),
            "state_dict": map_tensors(Tensor.cpu, state),
        }
        self.on_save_checkpoint(checkpoint)
        if trainer is None or trainer.is_global_zero:  # under ddp every rank runs the user's script
            checkpoint_format.write(checkpoint, path)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = "cpu", **arguments: Any) -> Any:  # type: ignore[override]
        """Do what `mtl_mwgrad.load` does, with this class. Lightning's own loader would import what the file names."""
        arguments.pop("weights_only", None)  # Lightning's loader takes this argument, and here it is always on
        checkpoint = checkpoint_format.read(checkpoint_path, arguments.pop("trust", False))
        model = restoring.rebuild_model(checkpoint, cls, cls._shipped_class(), **arguments)
        return model.to(map_location or "cpu")

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self._run.require_finite_losses()
        trainer = lightning_internals.attached_trainer(self)
        checkpoint_format.add_specs(checkpoint, self._recipe(), lightning_internals.datamodule(trainer))
        restoring.complete_averaged_state(checkpoint, self)
        self.optimized.save(checkpoint, self, [] if trainer is None else trainer.optimizers)
        checkpoint |= self._progress()

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        trainer = lightning_internals.attached_trainer(self)
        if trainer is None or trainer.state.stopped:  # the caller is `load`, which restores everything itself
            return
        if trainer.ckpt_path:
            checkpoint_format.require_intact(trainer.ckpt_path)
        if "recipe" not in checkpoint:  # a user has cut it down to the state dict
            return
        checkpoint_format.admit(checkpoint)
        restoring.require_model_of(checkpoint, self._shipped_class())
        is_resuming = trainer.state.fn == "fit"
        self._meet_checkpoint(checkpoint, is_resuming)
        self._run.fit = None
        self._run.first_epochs = dict(checkpoint.get("first_epochs", {}))  # a subclass may have dropped entries
        self.calibration = checkpoint.get("calibration")
        if is_resuming:
            self._keep_open_settings(checkpoint["recipe"]["model"])
            self._run.validation_rows = ValidationRows(checkpoint.get("validation_rows"))
            self.optimized.restore(checkpoint, self, self.ensemble)

    def _meet_checkpoint(self, checkpoint: Checkpoint, is_resuming: bool) -> None:
        """Called with an admitted checkpoint that a Trainer is about to load."""

    def _recipe(self) -> dict[str, Spec]:
        recipe = {"module": self._shipped_class().__name__, "model": self.spec, "encoder": None, "seed": run_seed()}
        if self.subclass_spec:
            recipe["subclass"] = self.subclass_spec
        return recipe

    def _progress(self) -> Checkpoint:
        """The entries for what fits and validations have left in the model beside its state dict."""
        return {
            "first_epochs": dict(self._run.first_epochs),
            "calibration": self.calibration,
            "validation_rows": self._run.validation_rows.sums,
        }

    def _keep_open_settings(self, stored_arguments: Mapping[str, Spec]) -> None:
        kept = kept_on_resuming(self.spec, stored_arguments)
        self.spec |= kept
        if "lr_scheduler_interval" in kept:
            self.optimization.interval = kept["lr_scheduler_interval"]
        if "normalize_gradients" in kept:
            self.flow.normalize = kept["normalize_gradients"]

    def __getstate__(self) -> Attributes:
        return super().__getstate__() | {"_run": self._run.stored_part()}

    # What users read and set

    @property
    def weights(self) -> Tensor:
        """The weights (K,) of the tasks or losses, or (m, K) under a per-particle rule. They include the priorities."""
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

    def save_adapters(self, folder: str | os.PathLike[str], particle: int) -> None:
        """Write one particle's adapters, and nothing else of it, for `peft.PeftModel.from_pretrained`."""
        self._require_particle(particle)
        write_for_peft(self.ensemble, particle, Path(folder))

    def _require_particle(self, index: int) -> None:
        if index not in range(-self.flow.num_particles, self.flow.num_particles):
            raise ValueError(f"There is no particle {index!r}. Choose one from 0 to {self.flow.num_particles - 1}.")
