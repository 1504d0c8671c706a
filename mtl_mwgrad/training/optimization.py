"""The optimiser and its schedule."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

OptimizerFactory = Callable[[Iterable], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]


class WarmupLinearDecay(LRScheduler):
    """Rises linearly to the optimiser's learning rate, then falls linearly to zero.

    Args:
        warmup: The share of the steps spent rising.
        total_steps: The schedule's length. By default the length of the run.
    """

    def __init__(self, optimizer: Optimizer, warmup: float = 0.1, total_steps: int | None = None) -> None:
        if not 0 <= warmup < 1:
            raise ValueError(f"warmup must be at least 0 and below 1, not {warmup}.")
        if total_steps is None or total_steps < 1:
            raise ValueError(f"WarmupLinearDecay needs total_steps of at least 1, not {total_steps}.")
        self.warmup, self.total_steps = warmup, total_steps
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        rising = (self.last_epoch + 1) / max(self.warmup * self.total_steps, 1)
        falling = (self.total_steps - self.last_epoch) / ((1 - self.warmup) * self.total_steps)
        return [rate * max(0, min(rising, falling, 1)) for rate in self.base_lrs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keep this run's length: resumed with more epochs, the schedule stretches instead of staying at zero."""
        super().load_state_dict(state_dict | {"total_steps": self.total_steps})
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


def configure(
    parameters: list[nn.Parameter],
    optimizer: OptimizerFactory,
    scheduler: SchedulerFactory | None,
    trainer: Trainer,
) -> Any:
    """What `configure_optimizers` returns. It fills in `fused` and `total_steps` where they are left open."""
    if not parameters:
        raise ValueError("There is nothing to train: every parameter of the trunk and the heads is frozen.")
    fuse = _left_open(optimizer, "fused") and not _given(optimizer, "foreach") and _can_fuse(parameters, trainer)
    made = optimizer(parameters, **({"fused": True} if fuse else {}))
    if scheduler is None:
        return made
    schedule = scheduler(made, **({"total_steps": _run_length(trainer)} if _needs_length(scheduler) else {}))
    if isinstance(schedule, ReduceLROnPlateau):
        return {"optimizer": made, "lr_scheduler": {"scheduler": schedule, "monitor": "val/loss"}}
    return {"optimizer": made, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def try_out(optimizer: OptimizerFactory, scheduler: SchedulerFactory | None) -> None:
    """Make both on a dummy, so that a bad argument fails before any long work."""
    made = optimizer([nn.Parameter(torch.zeros(1, 1))])
    if isinstance(made, torch.optim.LBFGS):
        raise ValueError("LBFGS cannot work: the method's direction is not the gradient of one loss. Use AdamW or SGD.")
    if scheduler is not None:
        scheduler(made, **({"total_steps": 1000} if _needs_length(scheduler) else {}))


def _needs_length(scheduler: SchedulerFactory) -> bool:
    return _left_open(scheduler, "total_steps") and not _given(scheduler, "steps_per_epoch")


def _left_open(factory: Callable[..., Any], name: str) -> bool:
    parameter = inspect.signature(factory).parameters.get(name)
    return parameter is not None and parameter.default in (None, parameter.empty)


def _given(factory: Callable[..., Any], name: str) -> bool:
    return name in inspect.signature(factory).parameters and not _left_open(factory, name)


def _can_fuse(parameters: list[nn.Parameter], trainer: Trainer) -> bool:
    # Under mixed precision Lightning neither clips nor unscales the gradients of a fused optimiser.
    mixed = trainer.precision_plugin
    if isinstance(mixed, MixedPrecision) and (trainer.gradient_clip_val or mixed.scaler is not None):
        return False
    return all(p.is_floating_point() and p.device.type in ("cpu", "cuda") for p in parameters)


def _run_length(trainer: Trainer) -> int:
    steps = trainer.estimated_stepping_batches
    if math.isinf(steps) or steps < 0:
        raise ValueError(
            "The learning-rate schedule needs the run's length. Set the trainer's max_steps, or max_epochs "
            "with a loader that has a length, or the schedule's total_steps."
        )
    return max(int(steps), 1)
