"""Between the networks' parameters and the flat (m, d) tensors that `flow` works on."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.models.calling import is_autocast
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.structures import tensors_in

#: Parameters, each with the gradient that the optimiser is to see.
Directions = list[tuple[nn.Parameter, Tensor]]


class Particles:
    """The trainable parameters that each of m particles has to itself, as one matrix.

    That is (m, d), or (m, k, d) for the stacked heads of k tasks.
    """

    def __init__(self, modules: Stacked | nn.ModuleList) -> None:
        self.is_stacked = isinstance(modules, Stacked)
        #: (m,), or (m, k).
        self.axes: tuple[int, ...]
        if isinstance(modules, Stacked):
            self.axes = modules.axes
            self.parameters = [parameter for parameter in modules.per_particle_parameters() if parameter.requires_grad]
        else:
            self.axes = (len(modules),)
            each = [trainable(module) for module in modules]
            if len({len(parameters) for parameters in each}) > 1:
                raise ValueError("The particles differ in which parameters are frozen. Freeze the same in all.")
            self.parameters = [parameter for parameters in each for parameter in parameters]
        #: d, the number of coordinates of one particle.
        self.dim = sum(parameter.numel() for parameter in self.parameters) // math.prod(self.axes)

    def positions(self) -> Tensor:
        return self.flatten([parameter.detach() for parameter in self.parameters])

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join one tensor per parameter into the matrix."""
        if self.is_stacked:
            return torch.cat([tensor.reshape(*self.axes, -1) for tensor in tensors], -1)
        return joined(tensors).view(*self.axes, self.dim)

    def directions(self, matrix: Tensor) -> Directions:
        """The inverse of `flatten`, with each piece beside its parameter."""
        if not self.is_stacked:
            return cut_up(matrix, self.parameters)
        pieces = matrix.split([parameter.numel() // math.prod(self.axes) for parameter in self.parameters], -1)
        return [(like, piece.reshape(like.shape)) for like, piece in zip(self.parameters, pieces, strict=True)]


def differentiable(features: object) -> list[Tensor]:
    """The tensors at which the graph is cut. Masks are left out, and so are inputs that a trunk merely passes on."""
    floats = [tensor for tensor in tensors_in(features) if tensor.is_floating_point()]
    return [tensor for tensor in floats if tensor.requires_grad] or floats


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """All their numbers as one vector. It is a view if there is only one tensor."""
    return torch._utils._flatten_dense_tensors(tensors)  # a loop in Python would take as long as a small network


def pieces_like(values: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `joined`."""
    return list(torch._utils._unflatten_dense_tensors(values.reshape(-1), tensors))


def cut_up(vector: Tensor, parameters: Sequence[nn.Parameter]) -> Directions:
    """The inverse of `joined`, with each piece beside its parameter."""
    return list(zip(parameters, pieces_like(vector, parameters), strict=True))


def gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor | None]
) -> Sequence[Tensor]:
    """Like `torch.autograd.grad`, but the graph stays, and every input gets a dense gradient, if only of zeros."""
    pairs = [(output, given) for output, given in zip(outputs, cotangents, strict=True) if output.requires_grad]
    if not pairs or not inputs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    used, given = zip(*pairs, strict=True)
    found = torch.autograd.grad(used, inputs, given, retain_graph=True, materialize_grads=True)
    return [gradient.to_dense() if gradient.is_sparse else gradient for gradient in found]


def as_columns(tensors: Sequence[Tensor], axes: int = 1) -> Tensor:
    """The tensors side by side, each flattened after its first `axes` axes."""
    flat = [tensor.reshape(*tensor.shape[:axes], -1) for tensor in tensors]
    return flat[0] if len(flat) == 1 else torch.cat(flat, axes)


def from_columns(columns: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `as_columns`."""
    if not like:
        return []
    pieces = columns.split([tensor.shape[columns.ndim - 1 :].numel() for tensor in like], -1)
    return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, like, strict=True)]


def with_gradient(value: Tensor, directions: Directions) -> Tensor:
    """`value`, made to have the directions as its gradient.

    Lightning's automatic optimisation then scales, accumulates, averages and clips it like any loss's.
    """
    return _GivenGradient.apply(value.detach(), directions, *(parameter for parameter, _ in directions))


class _GivenGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, directions: Directions, *parameters: nn.Parameter) -> Tensor:
        ctx.directions = directions
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *output_gradients: Tensor) -> tuple[Tensor | None, ...]:
        (factor,) = output_gradients
        directions = ctx.directions
        ctx.directions = None  # Lightning keeps the loss until the next step, and would keep them with it
        pieces = [_laid_out_like(parameter, piece) for parameter, piece in directions]
        # Reading the factor would make an accelerator wait, and on a CPU it spares a copy of all gradients.
        if pieces and not (factor.is_cpu and factor.item() == 1):
            pieces = list(torch._foreach_mul(pieces, factor))
        return None, None, *pieces


def _laid_out_like(parameter: Tensor, piece: Tensor) -> Tensor:
    """In the parameter's own memory layout, which DDP and fused optimisers expect."""
    if piece.stride() == parameter.stride() and piece.dtype == parameter.dtype:
        return piece
    return torch.empty_like(parameter).copy_(piece)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_autocast(device.type) else nullcontext()
