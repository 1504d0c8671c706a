"""Between the networks' parameters and the flat (m, d) tensors that `flow` works on."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.models.ensemble import trainable


class Particles:
    """The trainable parameters of m like modules, seen as one (m, d) matrix."""

    def __init__(self, modules: Any) -> None:
        self.parameters = trainable(modules)
        self.count = len(modules)
        self.dim = sum(parameter.numel() for parameter in self.parameters) // self.count

    def positions(self) -> Tensor:
        return self.flatten([parameter.detach() for parameter in self.parameters])

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """One tensor per parameter to (m, d)."""
        return torch.cat([tensor.reshape(-1) for tensor in tensors]).view(self.count, self.dim)

    def unflatten(self, matrix: Tensor) -> list[Tensor]:
        pieces = matrix.reshape(-1).split([parameter.numel() for parameter in self.parameters])
        return [piece.view(like.shape) for piece, like in zip(pieces, self.parameters, strict=True)]

    def pull_back(self, outputs: Tensor, cotangent: Tensor, loss_scale: Tensor | None = None) -> Tensor:
        """One backward pass: the gradient (m, d) of Σ outputs · cotangent.

        `loss_scale` keeps float16 gradients from underflowing. An overflow comes out as non-finite values.
        """
        cotangent = cotangent.view_as(outputs)
        if loss_scale is not None:
            return self.pull_back(outputs, cotangent * loss_scale).div_(loss_scale)
        return self.flatten(gradients(outputs, self.parameters, cotangent))


def gradients(outputs: Tensor, inputs: Sequence[Tensor], cotangent: Tensor | None = None) -> Sequence[Tensor]:
    """Like `torch.autograd.grad`, but the graph stays and unused inputs get zeros."""
    if not outputs.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return torch.autograd.grad(outputs, inputs, cotangent, retain_graph=True, materialize_grads=True)


def with_gradient(value: Tensor, directions: Sequence[tuple[Particles, Tensor]]) -> Tensor:
    """`value`, made to have each direction (m, d) as its gradient with respect to those particles.

    Lightning's automatic optimisation then scales, accumulates, averages and clips it like any loss's.
    """
    parameters = [parameter for particles, _ in directions for parameter in particles.parameters]
    pieces = [piece for particles, direction in directions for piece in particles.unflatten(direction)]
    return _GivenGradient.apply(value.detach(), pieces, *parameters)


class _GivenGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, pieces: list[Tensor], *parameters: nn.Parameter) -> Tensor:
        ctx.pairs = list(zip(pieces, parameters, strict=True))
        return value.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        pairs, ctx.pairs = ctx.pairs, None
        # In each parameter's own memory layout, which DDP and fused optimisers expect.
        return None, None, *(torch.mul(piece, factor, out=torch.empty_like(like)) for piece, like in pairs)
