"""The default learning-rate schedule."""

from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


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
        added = self.optimizer.param_groups[len(self.base_lrs) :]  # groups that a callback added keep their rate
        return [rate * max(0, min(rising, falling, 1)) for rate in self.base_lrs] + [group["lr"] for group in added]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keep this run's length: resumed with more epochs, the schedule stretches instead of staying at zero."""
        super().load_state_dict(state_dict | {"total_steps": self.total_steps})
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate
