"""What surrounds a model's steps: getting ready, and the optimiser's step."""

from contextlib import ExitStack

import torch
import torch._functorch.config
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from mtl_mwgrad.data.origins import require_untrained
from mtl_mwgrad.step.gradients import without_autocast
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.training import lightning_internals, sharding
from mtl_mwgrad.training.callbacks.model_callback import ModelCallback
from mtl_mwgrad.training.checkpoint_hooks import CheckpointHooks
from mtl_mwgrad.training.meeting import meet_data
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.optimisers.idle_parameters import IdleParameters
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.samplers import score_each_item_once
from mtl_mwgrad.training.support import require_supported


class Lifecycle(ModelCallback):
    """It comes last among the model's callbacks, because it lets go of each step's outcome."""

    def __init__(self, model: MethodModule, run: Run) -> None:
        super().__init__(model, run)
        self._to_undo = ExitStack()
        self._idle: IdleParameters | None = None
        #: For a weight rule that sees a step's losses again: the running batch, and the last that had any labels.
        self._batch: object = None
        self._last_labelled_batch: object = None

    # Getting ready

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        require_supported(trainer)
        if trainer.world_size > 1:
            score_each_item_once(trainer)
        if stage == "fit":
            self._prepare_for_training()

    def close(self) -> None:
        self._to_undo.close()

    def _prepare_for_training(self) -> None:
        model = self.model
        if model.ensemble.adapted is not None:
            model.ensemble.adapted.renew_fingerprint()
        if not model.training:
            for name, module in model.named_modules():
                module.training |= name in model.modules_to_train
        # A step may go backward through a compiled trunk several times, so a pass must not overwrite its buffers.
        self._to_undo.enter_context(torch._functorch.config.patch(donated_buffer=False))  # type: ignore[attr-defined]

    # The optimiser's step

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        rule = self.model.flow.weighting.loss_rule
        if rule is not None and rule.needs_losses_after_step:
            # Unlike a hook of Lightning's, this one is silent when float16 skips a step.
            hook = trainer.optimizers[0].register_step_post_hook(lambda *_: self._show_losses_after_step(trainer))
            self._to_undo.callback(hook.remove)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        rule = self.model.flow.weighting.loss_rule
        if rule is not None and rule.needs_losses_after_step:
            self._batch = batch

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        fit = self.run.fit
        if fit is None or fit.outcome is None:
            return
        losses = fit.outcome.losses
        fit.outcome = None  # it holds the batch's graph
        if self._idle is None:
            self._idle = IdleParameters(fit.idle_parameters(losses))
        if self._batch is not None and losses.counts.any():
            self._last_labelled_batch = self._batch

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        if self._idle is not None:
            self._idle.withhold(optimizer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.run.require_finite_losses()

    def _show_losses_after_step(self, trainer: Trainer) -> None:
        """Run the last batch again, for a weight rule that learns from what the step has done to its losses."""
        batch = self._last_labelled_batch
        self._last_labelled_batch = None
        fit = self.run.fit
        rule = self.model.flow.weighting.loss_rule
        if batch is None or fit is None or rule is None:
            return
        with trainer.precision_plugin.train_step_context():  # the losses must be rounded as they were before
            batch = fit.run_again(batch)
            with torch.enable_grad(), without_autocast(self.model.device):
                rule.after_step(fit.model.losses(batch, Position()).labelled_values())


class EnsembleLifecycle(Lifecycle):
    """That of an `MWGraDModule`, whose encoder must meet the data."""

    model: CheckpointHooks

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        meet_data(self.model.ensemble, trainer, self.run, loaders=[])
        if self.model.shard_backbone:
            sharding.shard(self.model, trainer)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaders = lightning_internals.active_loaders(trainer).flattened
        meet_data(self.model.ensemble, trainer, self.run, loaders)
        require_untrained(self.model.ensemble, loaders)


class NetworkLifecycle(Lifecycle):
    """That of a `ParticleModule`, whose losses may take derivatives when it is scored too."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        for loop in (trainer.validate_loop, trainer.test_loop):
            self._to_undo.callback(setattr, loop, "inference_mode", loop.inference_mode)
            loop.inference_mode = False
