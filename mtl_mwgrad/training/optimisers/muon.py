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
            matrices = [own for own in group["params"] if own.grad is not None and _is_matrix(own)]
            if matrices:
                self._move_matrices(matrices, group)
            for parameter in matrices:
                hidden[parameter], parameter.grad = parameter.grad, None  # so that AdamW passes it by
        super().step()
        for parameter, gradient in hidden.items():
            parameter.grad = gradient
        return loss

    @torch.no_grad()
    def _move_matrices(self, parameters: list[Any], group: dict[str, Any]) -> None:
        rate, momentum = float(group["lr"]), group["betas"][0]
        for parameter in (own for own in parameters if not self.state[own]):
            # AdamW loads no state without a step.
            self.state[parameter].update(step=torch.zeros(()), exp_avg=torch.zeros_like(parameter))
        gradients, means = [own.grad for own in parameters], [self.state[own]["exp_avg"] for own in parameters]
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        like: dict[tuple[int, int], list[tuple[Tensor, Tensor]]] = {}
        for parameter, ahead in zip(parameters, torch._foreach_lerp(gradients, means, momentum), strict=True):
            like.setdefault(_sides(parameter), []).append((parameter, ahead.reshape(-1, *_sides(parameter))))
        torch._foreach_mul_(parameters, 1 - rate * group["weight_decay"])
        for sides, pairs in like.items():
            moved, aheads = zip(*pairs, strict=True)
            steps = _orthogonalised(torch.cat(aheads)).split([len(ahead) for ahead in aheads])
            size = 0.2 * max(sides) ** 0.5 * (-rate if group["maximize"] else rate)
            torch._foreach_sub_(
                moved, [step.reshape_as(own) for own, step in zip(moved, steps, strict=True)], alpha=size
            )


def _sides(parameter: Tensor) -> tuple[int, int]:
    """A convolution is a matrix with one row per output channel. Stacked particles are one matrix each."""
    shape = parameter.shape[-2:] if getattr(parameter, "is_stacked", False) else parameter.shape
    return shape[0], shape[1:].numel()


def _is_matrix(parameter: Tensor) -> bool:
    return parameter.ndim > 1 and min(_sides(parameter)) >= SMALLEST_SIDE


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Five Newton-Schulz steps on each of (n, rows, columns): they bring the singular values near one."""
    if matrices.shape[1] > matrices.shape[2]:  # for the smaller Gram
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), matrices, beta=3.4445)
    return matrices
