"""What lives only as long as a fit: the step, and the records that are kept around it."""

import logging
import warnings
from typing import Any

import torch
import torch._functorch.config
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.priorities import FRONT_NOTE
from mtl_mwgrad.step.backward import WATCHED_STEPS
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.gradients import Directions, without_autocast
from mtl_mwgrad.step.head_scales import HeadScales
from mtl_mwgrad.step.label_ledger import LabelLedger
from mtl_mwgrad.step.parting import part_equal_particles
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.step import Position, Step
from mtl_mwgrad.training.lightning_internals import training_loaders
from mtl_mwgrad.training.optimisers.idle_parameters import IdleParameters
from mtl_mwgrad.training.optimisers.optimized_parameters import own_parameters, require_optimized
from mtl_mwgrad.training.samplers import SHARD_IT, RepeatWatch
from mtl_mwgrad.training.training_log import TrainingLog, logs_within

#: The ranks compare what they have read after this many batches, and give up after that many: a stream may not end.
FIRST_COMPARISON, LAST_COMPARISON = 8, 1000

log = logging.getLogger(__name__)


def step_of(model: Any, ranks: Ranks) -> Step:
    """The step that an `MWGraDModule`'s settings describe."""
    settings = (model.kernel_space, model.gram_space, model.update_weights_every)
    return Step(model.ensemble, model.flow, model.head_estimator, *settings, ranks)


class Fit:
    """The state of one call of `Trainer.fit`.

    Args:
        model: The `MWGraDModule`.
        first_epochs: If the fit is resumed: per task, the first epoch in which it had a label.
    """

    def __init__(self, model: Any, first_epochs: dict[str, int] | None) -> None:
        ensemble, self.ranks = model.ensemble, Ranks(model.trainer.world_size)
        part_equal_particles(ensemble)
        self.step = step_of(model, self.ranks)
        self.step.outer_parameters = list(own_parameters(model).values())
        self.ledger = LabelLedger(ensemble, self.ranks, first_epochs, warns=model.trainer.is_global_zero)
        self._scales = HeadScales(ensemble, self.ranks, set(first_epochs or ()))
        self._log = TrainingLog(ensemble, model.flow)
        self._repeats = RepeatWatch(training_loaders(model.trainer), self.ranks, model.device)
        self._compared_batches = 0
        #: None until the first batch has shown which they are.
        self.idle: IdleParameters | None = None
        torch._functorch.config.donated_buffer = False  # a step may go backward through a compiled trunk twice
        if model.flow.is_front and model.trainer.is_global_zero:
            log.warning(FRONT_NOTE)
        model.optimization.require_validation(model.trainer)
        require_optimized(model)
        model.optimized.release_checkpoint()
        if model.flow.weighting.loss_rule is not None:
            model.trainer.optimizers[0].register_step_post_hook(lambda *_: self._after_optimizer_step(model.trainer))

    def advance(self, model: Any, parts: list[Part], features: list[Any], batch_idx: int) -> tuple[Tensor, Directions]:
        """A batch's mean loss and its directions."""
        trainer, device = model.trainer, model.weights.device
        position = self._position(trainer, batch_idx, device)
        if batch_idx == 0:
            self.ledger.open_epoch()
        self.ledger.observe(parts, trainer.current_epoch, device)
        with without_autocast(device):
            self._scales.see(parts, features)
        if self._repeats.sums:
            self._watch_repeats(trainer, parts, batch_idx)
        outcome = self.step.on_features(parts, features, position)
        if self.idle is None:
            self.idle = IdleParameters(model.ensemble, features, outcome.heads, self.ranks)
        self.ledger.add(outcome.heads.counts, outcome.heads.reached, trainer.current_epoch)
        if self.step.watch.steps_left and position.ends_step:
            self._count_watched_step(trainer)
        with without_autocast(device):
            self._log.add(trainer, outcome, position)
        directions = model.optimized.with_thawed(
            outcome.directions, model, model.ensemble, model.optimization, self.ranks
        )
        return outcome.heads.loss, directions

    def _after_optimizer_step(self, trainer: Trainer) -> None:
        with trainer.precision_plugin.train_step_context():  # the losses must be rounded as they were before the step
            self.step.after_optimizer_step()

    def _watch_repeats(self, trainer: Trainer, parts: list[Part], batch_idx: int) -> None:
        """A stream that each rank shuffles in its own way shows only at the end of an epoch."""
        repeats, self._compared_batches = self._repeats, self._compared_batches + 1
        for loader, part in enumerate(parts if len(parts) == len(repeats.loaders) else []):
            repeats.see(loader, part)
        is_last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        is_last |= trainer.global_step + 1 == trainer.max_steps or self._compared_batches == LAST_COMPARISON
        ends = bool(self.ranks.sum(torch.tensor(int(is_last), device=repeats.device)))  # shards may differ in length
        if ends or self._compared_batches == FIRST_COMPARISON:
            for name in repeats.repeated().values():
                message = f"Every rank reads the same training rows from {name}, so all but one work in vain."
                rank_zero_warn(f"{message} {SHARD_IT}")
        if ends:
            repeats.sums.clear()

    def _count_watched_step(self, trainer: Trainer) -> None:
        """After the last of the watched steps, name the parameters that have had no gradient."""
        watch = self.step.watch
        watch.steps_left -= 1
        if watch.steps_left or not trainer.is_global_zero:
            return
        if names := watch.names_without_gradient(self.step.ensemble):
            warnings.warn(
                f"These trainable parameters got no gradient in the first {WATCHED_STEPS} steps, and are not "
                f"learning: {listed(names)}. If they are unused, freeze them with requires_grad_(False). Otherwise "
                "look for detach() or no_grad(), or for a reentrant checkpoint whose inputs require no gradient.",
                stacklevel=1,
            )

    def _position(self, trainer: Trainer, batch_idx: int, device: torch.device) -> Position:
        done, every = batch_idx + 1, trainer.accumulate_grad_batches
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        return Position(
            step=trainer.global_step,
            starts_step=batch_idx % every == 0,
            ends_step=trainer.is_last_batch or done == trainer.num_training_batches or done % every == 0,
            is_reported=logs_within(trainer, self.step.update_weights_every),
            loss_scale=None if scaler is None else scaler.scale(torch.ones((), device=device)),
            epoch=trainer.current_epoch,
        )
