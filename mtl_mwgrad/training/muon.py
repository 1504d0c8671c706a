"""An optimiser that learns more per step than AdamW."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import AdamW

#: A matrix with fewer rows or columns, such as most heads, is left to AdamW.
SMALLEST_SIDE = 16


class Muon(AdamW):
    """Muon (Jordan et al., 2024): AdamW, except that a weight matrix moves along its orthogonalised momentum.

    It takes AdamW's arguments, and the first of `betas` is the momentum. A matrix's step is scaled to the size of
    AdamW's (Liu et al., 2025), so one learning rate serves both. torch's own Muon refuses convolutions and
    biases, and computes in bfloat16, which many CPUs only emulate.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if hasattr(self, "found_inf"):  # the scaler expects a fused optimiser to skip an overflow by itself
            raise ValueError("Muon cannot be fused under float16. Leave out `fused`, or choose bf16-mixed.")
        with torch.enable_grad():
            loss = None if closure is None else closure()
        hidden = {}
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None and _is_matrix(parameter):
                    self._move_matrix(parameter, parameter.grad, group)
                    hidden[parameter], parameter.grad = parameter.grad, None  # so that AdamW passes it by
        super().step()
        for parameter, gradient in hidden.items():
            parameter.grad = gradient
        return loss

    @torch.no_grad()
    def _move_matrix(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, rate, momentum = self.state[parameter], group["lr"], group["betas"][0]
        if not state:
            state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(parameter))  # AdamW loads no state without step
        ahead = gradient.lerp(state["exp_avg"].lerp_(gradient, 1 - momentum), momentum).flatten(1)
        size = 0.2 * max(ahead.shape) ** 0.5 * (-rate if group["maximize"] else rate)
        parameter.mul_(1 - rate * group["weight_decay"]).sub_(_orthogonalised(ahead).reshape_as(parameter), alpha=size)


def _is_matrix(parameter: Tensor) -> bool:
    """A convolution counts as a matrix with one row per output channel."""
    return parameter.ndim > 1 and min(parameter.shape[0], parameter.shape[1:].numel()) >= SMALLEST_SIDE


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which keep the singular vectors and bring the singular values near one."""
    if matrix.shape[0] > matrix.shape[1]:  # for the smaller Gram
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix
