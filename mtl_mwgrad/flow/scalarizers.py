"""TorchJD's scalarizers as weight rules. A task's weight is the derivative of the combined loss by that task's loss.

TorchJD keeps part of these rules' state outside `state_dict`, so each class here packs all of it into one tensor,
with a column per task.
"""

from types import ModuleType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

#: A loss of exactly zero has no logarithm.
SMALLEST_LOSS = 1e-8


class LossRule(nn.Module):
    """Runs one scalarizer on the host, in float64. It is built on first use, so checkpoints load without TorchJD."""

    #: Whether the rule must see the batch's losses again after the optimiser's step.
    needs_losses_after_step: ClassVar[bool] = False

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options = options
        self._running: dict[str, Any] = {}  # a plain dict hides the scalarizer's parameters from the model's
        self._last_losses = torch.empty(0, dtype=torch.float64)
        self._loaded: Tensor | None = None

    def start(self, num_tasks: int) -> None:
        """Build the scalarizer, in the state that was loaded if there is one."""
        from torchjd import scalarization  # an optional extra

        if self._running:
            return
        try:
            self._running = self._build(scalarization, num_tasks)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Wrong options for TorchJD's {type(self).__name__}: {error}") from error
        self._last_losses = torch.full((num_tasks,), torch.nan, dtype=torch.float64)
        if self._loaded is not None:
            state = self._loaded.clone()  # a tensor that was loaded in inference mode could not be updated
            self._loaded = None
            self._last_losses = state[0]
            self._unpack(state[1:])

    @torch.enable_grad()
    def forward(self, losses: Tensor, epoch: int) -> Tensor:
        """The weights (K,) for a batch. `losses` (K,) are NaN for the tasks that have no label in it."""
        self.start(len(losses))
        self._last_losses = self._completed(losses)
        values = self._last_losses.clone().requires_grad_()
        return self._weights(values, epoch)

    def after_step(self, losses: Tensor) -> None:
        """Take the last batch's losses (K,) after the optimiser's step."""

    def get_extra_state(self) -> Tensor:
        if not self._running:
            return torch.empty(0, 0, dtype=torch.float64) if self._loaded is None else self._loaded.clone()
        return torch.stack([self._last_losses, *self._pack()]).detach()

    def set_extra_state(self, state: Tensor) -> None:
        self._running = {}
        self._loaded = state.to("cpu", torch.float64, copy=True) if len(state) else None

    def _completed(self, losses: Tensor) -> Tensor:
        """A task without labels keeps its last loss, or takes the others' mean if it has had none yet."""
        losses = losses.detach().cpu().double()
        if (losses < 0).any():
            raise ValueError(
                f"TorchJD's {type(self).__name__} needs losses that are not negative, and the tasks' losses are "
                f"{losses.tolist()}. Add a constant to that task's loss, or choose a rule that reads gradients."
            )
        losses = torch.where(losses.isnan(), self._last_losses, losses.clamp(min=SMALLEST_LOSS))
        return torch.where(losses.isnan(), losses.nanmean(), losses)

    def _weights(self, losses: Tensor, epoch: int) -> Tensor:
        return torch.autograd.grad(self._running["scalarizer"](losses), losses)[0]

    def _build(self, scalarization: ModuleType, num_tasks: int) -> dict[str, Any]:
        raise NotImplementedError

    def _pack(self) -> list[Tensor]:
        """The state, as rows (K,)."""
        return []

    def _unpack(self, rows: Tensor) -> None:
        """The inverse of `_pack`."""


class GeometricMean(LossRule):
    """The geometric mean of the losses (Chennupati et al., 2019). It has no state."""

    def _build(self, scalarization: ModuleType, num_tasks: int) -> dict[str, Any]:
        return {"scalarizer": scalarization.GeometricMean(**self.options)}


class UW(LossRule):
    """Uncertainty weighting (Kendall et al., 2018). A separate Adam trains its log variances, at the option `lr`."""

    def _build(self, scalarization: ModuleType, num_tasks: int) -> dict[str, Any]:
        options = dict(self.options)
        rate = options.pop("lr", 0.025)  # FAMO's, for parameters on the same logarithmic scale
        scalarizer = scalarization.UW(num_tasks, **options).double()
        return {"scalarizer": scalarizer, "adam": torch.optim.Adam(scalarizer.parameters(), rate)}

    def _weights(self, losses: Tensor, epoch: int) -> Tensor:
        scalarizer = self._running["scalarizer"]
        weights, scalarizer.log_var.grad = torch.autograd.grad(scalarizer(losses), [losses, scalarizer.log_var])
        self._running["adam"].step()
        return weights

    def _pack(self) -> list[Tensor]:
        return _pack_adam(self._running["adam"])

    def _unpack(self, rows: Tensor) -> None:
        _unpack_adam(self._running["adam"], rows)


class FAMO(LossRule):
    """Fast adaptive multitask optimisation (Liu et al., 2023). It favours the tasks whose loss a step lowered least."""

    needs_losses_after_step = True

    def after_step(self, losses: Tensor) -> None:
        self._running["scalarizer"].update(self._completed(losses))

    def _build(self, scalarization: ModuleType, num_tasks: int) -> dict[str, Any]:
        famo = scalarization.FAMO(num_tasks, **self.options).double()
        # FAMO would make this at its first update, which is too late to load a checkpoint into it.
        famo._optimizer = torch.optim.Adam(famo.parameters(), famo.lr, weight_decay=famo.weight_decay)
        return {"scalarizer": famo}

    def _pack(self) -> list[Tensor]:
        return _pack_adam(self._running["scalarizer"]._optimizer)

    def _unpack(self, rows: Tensor) -> None:
        _unpack_adam(self._running["scalarizer"]._optimizer, rows)


class DWA(LossRule):
    """Dynamic weight average (Liu et al., 2019). It favours the tasks whose loss fell least between two epochs."""

    def _build(self, scalarization: ModuleType, num_tasks: int) -> dict[str, Any]:
        return {"scalarizer": scalarization.DWA(**self.options), "epoch": 0}

    def _weights(self, losses: Tensor, epoch: int) -> Tensor:
        if epoch != self._running["epoch"]:
            self._running["scalarizer"].step()
            self._running["epoch"] = epoch
        return super()._weights(losses, epoch)

    def _pack(self) -> list[Tensor]:
        dwa = self._running["scalarizer"]
        zeros = torch.zeros_like(self._last_losses)
        counts = [zeros + self._running["epoch"], zeros + dwa._n_batches, zeros + len(dwa._previous_averages)]
        averages = [*dwa._previous_averages, zeros, zeros][:2]
        return [*counts, zeros if dwa._loss_sum is None else dwa._loss_sum, *averages]

    def _unpack(self, rows: Tensor) -> None:
        dwa = self._running["scalarizer"]
        self._running["epoch"], dwa._n_batches, averages = rows[:3, 0].long().tolist()
        dwa._loss_sum = rows[3] if dwa._n_batches else None
        dwa._previous_averages = list(rows[4 : 4 + averages])


LOSS_RULES: dict[str, type[LossRule]] = {rule.__name__: rule for rule in (DWA, FAMO, GeometricMean, UW)}


def _pack_adam(adam: torch.optim.Adam) -> list[Tensor]:
    """Adam's one parameter (K,), its two moments, and its count of steps."""
    (parameter,) = adam.param_groups[0]["params"]
    state = adam.state.get(parameter, {})
    zeros = torch.zeros_like(parameter)
    return [parameter, *(zeros + state.get(key, 0) for key in ("exp_avg", "exp_avg_sq", "step"))]


def _unpack_adam(adam: torch.optim.Adam, rows: Tensor) -> None:
    (parameter,) = adam.param_groups[0]["params"]
    parameter.data.copy_(rows[0])
    adam.state[parameter] = {"exp_avg": rows[1], "exp_avg_sq": rows[2], "step": rows[3, 0].float()}
