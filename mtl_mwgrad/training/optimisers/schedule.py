"""The default learning-rate schedule, and what the arguments of any schedule count."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer, lr_scheduler
from torch.optim.lr_scheduler import LRScheduler

#: Their arguments count epochs in torch's documentation.
_EPOCH_SCHEDULES = (
    lr_scheduler.StepLR,
    lr_scheduler.MultiStepLR,
    lr_scheduler.ConstantLR,
    lr_scheduler.LinearLR,
    lr_scheduler.ExponentialLR,
    lr_scheduler.MultiplicativeLR,
    lr_scheduler.PolynomialLR,
    lr_scheduler.CosineAnnealingLR,
    lr_scheduler.CosineAnnealingWarmRestarts,
)


class WarmupLinearDecay(LRScheduler):
    """Rises linearly to the optimiser's learning rate, then falls linearly to zero.

    Args:
        optimizer: The optimiser whose learning rates it sets.
        warmup: The share of the steps spent rising.
        total_steps: The schedule's length. By default the length of the run.
    """

    def __init__(self, optimizer: Optimizer, warmup: float = 0.1, total_steps: int | None = None) -> None:
        if not 0 <= warmup < 1:
            raise ValueError(f"warmup must be at least 0 and below 1, not {warmup}.")
        if total_steps is None or total_steps < 1:
            raise ValueError(f"WarmupLinearDecay needs total_steps of at least 1, not {total_steps}.")
        self.warmup = warmup
        self.total_steps = total_steps
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        rising = (self.last_epoch + 1) / max(self.warmup * self.total_steps, 1)
        falling = (self.total_steps - self.last_epoch) / ((1 - self.warmup) * self.total_steps)
        factor = max(0, min(rising, falling, 1))
        added = self.optimizer.param_groups[len(self.base_lrs) :]  # groups that a callback added keep their rate
        return [rate * factor for rate in self.base_lrs] + [group["lr"] for group in added]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keep this run's length. So a run that is resumed with more epochs stretches the schedule to its new end."""
        super().load_state_dict(state_dict | {"total_steps": self.total_steps})
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


def default_interval(schedule: LRScheduler) -> str:
    """Whether `schedule` counts by the "epoch" or by the "step"."""
    if isinstance(schedule, lr_scheduler.SequentialLR | lr_scheduler.ChainedScheduler):
        intervals = {default_interval(part) for part in schedule._schedulers}
    elif isinstance(schedule, lr_scheduler.LambdaLR):  # torch documents epochs, and transformers' warm-ups count steps
        intervals = {"epoch", "step"}
    else:
        intervals = {"epoch" if isinstance(schedule, _EPOCH_SCHEDULES) else "step"}
    if len(intervals) > 1:
        raise ValueError(
            f"This {type(schedule).__name__} may count epochs or optimiser steps. Set lr_scheduler_interval to epoch "
            "or to step."
        )
    return intervals.pop()
