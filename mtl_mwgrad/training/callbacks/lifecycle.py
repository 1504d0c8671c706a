"""What surrounds a model's steps: getting ready, the start and end of a scoring pass, and the optimiser's step."""

from contextlib import ExitStack
from typing import Literal

import torch
import torch._functorch.config
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from mtl_mwgrad.data.origins import require_untrained
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.gradients import without_autocast
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training import lightning_internals, sharding
from mtl_mwgrad.training.callbacks.model_callback import ModelCallback
from mtl_mwgrad.training.checkpoint_hooks import CheckpointHooks
from mtl_mwgrad.training.meeting import meet_data
from mtl_mwgrad.training.optimisers.idle_parameters import IdleParameters
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.samplers import score_each_item_once
from mtl_mwgrad.training.scoring_pass import ScoringPass
from mtl_mwgrad.training.support import require_supported


class Lifecycle(ModelCallback):
    """It comes last among the model's callbacks, because it lets go of each step's outcome."""

    def __init__(self, model: CheckpointHooks, run: Run) -> None:
        super().__init__(model, run)
        self._to_undo = ExitStack()
        self._idle: IdleParameters | None = None
        self._last_labelled_batch: list[Part] = []

    # Getting ready

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        model = self.model
        require_supported(trainer)
        if trainer.world_size > 1:
            score_each_item_once(trainer)
        meet_data(model.ensemble, trainer, self.run, loaders=[])
        if stage == "fit":
            self._prepare_for_training()
        if model.shard_backbone:
            sharding.shard(model, trainer)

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

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        fit = self.run.fit
        if fit is None or fit.outcome is None:
            return
        losses = fit.outcome.losses
        fit.outcome = None  # it holds the batch's graph
        if self._idle is None:
            self._idle = IdleParameters(self.model.ensemble, losses.batch.features, losses.heads, fit.method.ranks)
        rule = self.model.flow.weighting.loss_rule
        if rule is not None and rule.needs_losses_after_step and losses.counts.any():
            self._last_labelled_batch = losses.batch.parts

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        if self._idle is not None:
            self._idle.withhold(optimizer)

    def _show_losses_after_step(self, trainer: Trainer) -> None:
        """Run the last batch again, for a weight rule that learns from what the step has done to its losses."""
        parts = self._last_labelled_batch
        self._last_labelled_batch = []
        fit = self.run.fit
        rule = self.model.flow.weighting.loss_rule
        if not parts or fit is None or rule is None:
            return
        with trainer.precision_plugin.train_step_context():  # the losses must be rounded as they were before
            with torch.no_grad():
                batch = fit.model.run_trunks(parts)
            with torch.enable_grad(), without_autocast(self.model.device):
                rule.after_step(fit.model.losses(batch, Position()).labelled_values())

    # Validation and test

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = self.model
        scoring = start_scoring(model, self.run, "val")
        scoring.row_sums = self.run.validation_rows.begin(trainer, model.ensemble.names, model.flow.weights.device)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = self.model
        scoring = finish_scoring(model, self.run)
        if scoring is None or trainer.sanity_checking:
            return
        assert scoring.calibrator is not None
        model.calibration = scoring.calibrator.compute()
        if scoring.row_sums is not None:
            self.run.validation_rows.end(trainer, scoring.row_sums, model.calibration)
        if trainer.state.fn == "fit":
            model.optimization.validated(trainer, scoring.overall(model.report)["loss"])

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaders = lightning_internals.active_loaders(trainer).flattened
        meet_data(self.model.ensemble, trainer, self.run, loaders)
        require_untrained(self.model.ensemble, loaders)
        start_scoring(self.model, self.run, "test")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finish_scoring(self.model, self.run)


def start_scoring(model: CheckpointHooks, run: Run, split: Literal["val", "test"]) -> ScoringPass:
    trainer = model.trainer
    loaders = lightning_internals.active_loaders(trainer)
    run.scoring = ScoringPass(split, loaders, model.ensemble, model.flow, Ranks(trainer.world_size), model.calibration)
    return run.scoring


def finish_scoring(model: CheckpointHooks, run: Run) -> ScoringPass | None:
    """Log the pass's figures, and return it. None if it has scored nothing, as under a subclass's own step."""
    scoring = run.scoring
    run.scoring = None
    report = {} if scoring is None else scoring.finish(model)
    if not report:
        return None
    model.report = report
    return scoring
