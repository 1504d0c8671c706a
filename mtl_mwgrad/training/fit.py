"""What the step is called with during a fit, and where the Trainer stands."""

from abc import ABC, abstractmethod
from typing import Any, Generic

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from mtl_mwgrad.scoring.figures import Figures
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.model import Model
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.step import ModelLosses, Outcome, State
from mtl_mwgrad.training import lightning_internals


class Fit(ABC, Generic[ModelLosses]):
    """Each module has a subclass, which answers what its callbacks need to know of its networks."""

    def __init__(self, model: Model[Any, ModelLosses], method: Method) -> None:
        self.model = model
        self.method = method
        self.state = State(method.flow.balance)
        #: That of the latest batch, from its step until its backward pass. The callbacks read it there.
        self.outcome: Outcome[ModelLosses] | None = None

    def before_step(self, batch: Any, position: Position) -> None:
        """`batch` has gone through the networks."""

    @abstractmethod
    def after_step(self, outcome: Outcome[ModelLosses]) -> None: ...

    @abstractmethod
    def run_again(self, batch: Any) -> Any:
        """Take a loader's batch through the networks, for its losses alone."""

    @abstractmethod
    def idle_parameters(self, first: ModelLosses) -> list[nn.Parameter]:
        """The parameters that no loss of the fit's `first` batch reaches on any rank. Every rank must call it."""

    @abstractmethod
    def figures(self, losses: ModelLosses, in_full: bool) -> Figures:
        """What a batch logs for each objective. Unless `in_full`, the cheap figures will do."""

    @abstractmethod
    def headlines(self) -> dict[str, str]:
        """For the objectives that the progress bar shows, the name of the figure to show."""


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
