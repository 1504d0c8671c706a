"""An optimiser that learns more per step than AdamW."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import AdamW

from mtl_mwgrad.models.stacked import one_particles_shape

#: A matrix with fewer rows or columns, such as most heads, is left to AdamW.
SMALLEST_SIDE = 16
#: The number of Newton-Schulz steps. Each takes a singular value σ to (A + Bσ² + Cσ⁴)σ.
STEPS = 5
A = 3.4445
B = -4.775
C = 2.0315
#: Added to a Gram matrix's diagonal. Without it, LAPACK often fails on the zero rows of dead units.
SHIFT = 1e-9
#: From this many columns per row, a CPU is two or three times as fast with `_through_singular_values`.
WIDE = 6
#: Up to these rows and columns, an accelerator takes longer to launch a matrix's products than to compute them.
SMALL = (64, 1024)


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
        withheld = {}
        for group in self.param_groups:
            matrices = [tensor for tensor in group["params"] if tensor.grad is not None and _is_matrix(tensor)]
            if matrices:
                self._move_matrices(matrices, group)
            for parameter in matrices:
                withheld[parameter] = parameter.grad
                parameter.grad = None  # so that AdamW skips it
        # torch wraps each optimiser's step to run the step hooks. They have run for this one, and must not run twice.
        step_without_hooks = inspect.unwrap(AdamW.step, stop=lambda step: not hasattr(step, "hooked"))
        step_without_hooks(self)
        for parameter, gradient in withheld.items():
            parameter.grad = gradient
        return loss

    @torch.no_grad()
    def _move_matrices(self, parameters: list[Tensor], group: dict[str, Any]) -> None:
        rate = float(group["lr"])
        momentum = group["betas"][0]
        for parameter in parameters:
            if not self.state[parameter]:  # `step` is unused, but AdamW's load_state_dict requires it
                self.state[parameter].update(step=torch.zeros(()), exp_avg=torch.zeros_like(parameter))
        gradients = [cast(Tensor, parameter.grad) for parameter in parameters]
        means = [self.state[parameter]["exp_avg"] for parameter in parameters]
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        nesterov = torch._foreach_lerp(gradients, means, momentum)
        steps = _orthogonalised_in_batches([_as_matrices(*pair) for pair in zip(nesterov, parameters, strict=True)])
        # At this size, a step's root mean square is about AdamW's.
        sign = 1 if group["maximize"] else -1
        torch._foreach_mul_(steps, [sign * 0.2 * max(step.shape[1:]) ** 0.5 * rate for step in steps])
        torch._foreach_mul_(parameters, 1 - rate * group["weight_decay"])
        torch._foreach_add_(parameters, [_like(*pair) for pair in zip(steps, parameters, strict=True)])


def _is_channels_last(parameter: Tensor) -> bool:
    is_convolution = len(one_particles_shape(parameter)) == 4
    return is_convolution and parameter.is_contiguous(memory_format=torch.channels_last)


def _as_matrices(values: Tensor, parameter: Tensor) -> Tensor:
    """(n, rows, columns). The order of the columns does not matter, and that of the memory spares a copy."""
    if _is_channels_last(parameter):
        values = values.permute(0, 2, 3, 1)
    return values.reshape(-1, *_sides(parameter))


def _like(matrices: Tensor, parameter: Tensor) -> Tensor:
    """The inverse of `_as_matrices`."""
    if _is_channels_last(parameter):
        return matrices.reshape_as(parameter.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
    return matrices.reshape_as(parameter)


def _orthogonalised_in_batches(stacks: list[Tensor]) -> list[Tensor]:
    """Stacks of one shape share a batch. On an accelerator all small ones do, as zeros around a matrix stay zeros."""
    batches: dict[object, list[int]] = {}
    for place, stack in enumerate(stacks):
        is_small = not stack.is_cpu and stack.shape[1] <= SMALL[0] and stack.shape[2] <= SMALL[1]
        batches.setdefault((stack.dtype, None if is_small else stack.shape[1:]), []).append(place)
    results = {}
    for places in batches.values():
        members = [stacks[place] for place in places]
        steps = _orthogonalised(_padded(members)).split([len(member) for member in members])
        for place, member, step in zip(places, members, steps, strict=True):
            results[place] = step[:, : member.shape[1], : member.shape[2]].contiguous()
    return [results[place] for place in range(len(stacks))]


def _padded(stacks: list[Tensor]) -> Tensor:
    if len({stack.shape[1:] for stack in stacks}) == 1:
        return stacks[0] if len(stacks) == 1 else torch.cat(stacks)
    _, rows, columns = map(max, zip(*(stack.shape for stack in stacks), strict=True))
    lengths = [len(stack) for stack in stacks]
    padded = stacks[0].new_zeros(sum(lengths), rows, columns)
    for part, stack in zip(padded.split(lengths), stacks, strict=True):
        part[:, : stack.shape[1], : stack.shape[2]] = stack
    return padded


def _sides(parameter: Tensor) -> tuple[int, int]:
    """Its rows and columns. A convolution has a row per output channel, and stacked particles are a matrix each."""
    shape = one_particles_shape(parameter)
    return shape[0], shape[1:].numel()


def _is_matrix(parameter: Tensor) -> bool:
    return parameter.ndim > 1 and not parameter.is_complex() and min(_sides(parameter)) >= SMALLEST_SIDE


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Five Newton-Schulz steps on each of (n, rows, columns): they bring the singular values near one."""
    if matrices.shape[1] > matrices.shape[2]:  # the transpose has the smaller Gram matrix
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp(min=1e-7)
    if matrices.is_cpu and matrices.element_size() >= 4 and matrices.shape[2] >= WIDE * matrices.shape[1]:
        # LAPACK may fail, with an error or with NaN. The loop then gives the same result.
        with suppress(torch.linalg.LinAlgError):
            result = _through_singular_values(matrices)
            if result.sum().isfinite():
                return result
    for _ in range(STEPS):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=B, alpha=C), matrices, beta=A)
    return matrices


def _through_singular_values(matrices: Tensor) -> Tensor:
    """The same steps, taken on the singular values. That needs two products with the wide matrices in place of ten."""
    gram = matrices @ matrices.mT
    gram.diagonal(dim1=1, dim2=2).add_(SHIFT)
    squares, basis = torch.linalg.eigh(gram)
    squares = (squares - SHIFT).clamp(min=0)  # of the singular values
    gains = torch.ones_like(squares)
    for _ in range(STEPS):
        gains = gains * (A + B * squares * gains**2 + C * (squares * gains**2) ** 2)
    return (basis * gains[:, None]) @ basis.mT @ matrices
