"""What the step is called with during a fit, and where the Trainer stands."""

from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision

from mtl_mwgrad.step.ensemble.answers import TrunkPass
from mtl_mwgrad.step.ensemble.head_scales import HeadScales
from mtl_mwgrad.step.ensemble.label_ledger import LabelLedger
from mtl_mwgrad.step.ensemble.model import EnsembleLosses, EnsembleModel
from mtl_mwgrad.step.ensemble.parting import part_equal_particles
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.step import Outcome, State
from mtl_mwgrad.training import lightning_internals


@dataclass
class Fit:
    model: EnsembleModel
    method: Method
    state: State
    ledger: LabelLedger
    head_scales: HeadScales
    #: That of the latest batch, from its step until its backward pass. The callbacks read it there.
    outcome: Outcome[EnsembleLosses] | None = None

    @classmethod
    def begin(cls, model: EnsembleModel, method: Method, first_epochs: dict[str, int], is_resumed: bool) -> "Fit":
        """Get the networks and the tasks ready for the first step. `first_epochs` is as in `LabelLedger`."""
        ensemble = model.ensemble
        part_equal_particles(ensemble)
        if not is_resumed:
            first_epochs.clear()
            for task in ensemble.tasks.values():
                task.begin_fit()
            ensemble.refresh()
        ledger = LabelLedger(ensemble, method.ranks, first_epochs)
        head_scales = HeadScales(ensemble, method.ranks, seen=set(first_epochs))
        return cls(model, method, State(method.flow.balance), ledger, head_scales)

    def measure_targets(self, batch: TrunkPass, position: Position) -> None:
        """A regression finds the scale of its targets from its first labels."""
        self.ledger.show_targets(batch.parts, position.epoch, self.method.flow.weights.device)
        self.head_scales.see(batch.parts, batch.features)


def position_of_batch(trainer: Trainer, batch_idx: int, update_weights_every: int, device: torch.device) -> Position:
    done = batch_idx + 1
    accumulated = trainer.accumulate_grad_batches
    precision = trainer.precision_plugin
    loss_scale = None
    if isinstance(precision, MixedPrecision) and precision.scaler is not None:
        loss_scale = precision.scaler.scale(torch.ones((), device=device))
    return Position(
        step=trainer.global_step,
        starts_step=batch_idx % accumulated == 0,
        ends_step=trainer.is_last_batch or done == trainer.num_training_batches or done % accumulated == 0,
        is_reported=logs_within(trainer, update_weights_every),
        loss_scale=loss_scale,
        epoch=trainer.current_epoch,
    )


def logs_within(trainer: Trainer, steps: int) -> bool:
    """Whether one of the next `steps` steps, counting this one, is logged. The first step of a run always is."""
    every = lightning_internals.log_every_n_steps(trainer)
    if every <= 0:
        return False
    steps_until_logged = (-trainer.global_step - 1) % every
    return trainer.global_step == 0 or steps_until_logged < steps
