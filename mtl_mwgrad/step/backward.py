"""Backward passes from some of the networks' tensors to the particles' parameters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from mtl_mwgrad.step.gradients import Particles, from_columns, gradients
from mtl_mwgrad.step.model import Gradient


class Backward(NamedTuple):
    """Goes backward through one graph, as often as it is called. An overflow comes out as non-finite values."""

    outputs: Sequence[Tensor]  # each (m, ...), with their graph
    particles: Particles
    common: Sequence[nn.Parameter]
    loss_scale: Tensor | None  # keeps float16 gradients from underflowing
    is_reentrant: bool  # whether the graph holds a reentrant gradient checkpoint

    def __call__(self, cotangent: Tensor, with_common: bool = True) -> Gradient:
        """`cotangent` (m, n) is the gradient at all `outputs`, side by side."""
        # The common parameters take the mean over the particles. It is cheaper to divide here than at a backbone's
        # many parameters, and to undo that at the particles' own.
        divisor = len(cotangent) if self.common else 1
        if self.loss_scale is not None:
            cotangent = cotangent * self.loss_scale
        if divisor > 1:
            cotangent = cotangent / divisor
        cotangents = from_columns(cotangent, self.outputs)

        own = self.particles.parameters
        if self.is_reentrant:
            found: Sequence[Tensor] = accumulated_gradients(self.outputs, [*own, *self.common], cotangents)
        else:
            found = gradients(self.outputs, [*own, *self.common] if with_common else own, cotangents)
        if self.loss_scale is not None:
            found = [gradient / self.loss_scale for gradient in found]

        at_particles = found[: len(own)]
        if own and divisor > 1:
            at_particles = torch._foreach_mul(list(at_particles), divisor)
        return Gradient(at_particles, found[len(own) :])


def has_reentrant_checkpoint(outputs: Sequence[Tensor]) -> bool:
    """Whether the graph holds a reentrant gradient checkpoint, which hides its parameters from `autograd.grad`."""
    return any(type(node).__name__ == "CheckpointFunctionBackward" for node in nodes_behind(outputs))


def used_parameters(outputs: Sequence[Tensor], parameters: Sequence[nn.Parameter]) -> list[nn.Parameter]:
    """Those of the `parameters` that the `outputs` depend on."""
    if not parameters:
        return []
    leaves = leaves_of(outputs)
    return [parameter for parameter in parameters if parameter in leaves]


def leaves_of(outputs: Sequence[Tensor]) -> set[Tensor]:
    """The tensors that take a gradient from the `outputs`, except those that a reentrant checkpoint hides."""
    leaves = {node.variable for node in nodes_behind(outputs) if hasattr(node, "variable")}
    return leaves | {output for output in outputs if output.is_leaf and output.requires_grad}


def reached_by_backward(outputs: Sequence[Tensor], parameters: Sequence[nn.Parameter]) -> set[Tensor]:
    """Those of the `parameters` that the `outputs` depend on, hidden or not. It takes a backward pass."""
    ones = [torch.ones_like(output) for output in outputs]
    found = _accumulated(outputs, parameters, ones, keeps_graph=True, is_reentrant=True)
    return {parameter for parameter, gradient in zip(parameters, found, strict=True) if gradient is not None}


def nodes_behind(outputs: Sequence[Tensor]) -> Iterator[Node]:
    pending = [output.grad_fn for output in outputs]
    visited = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited:
            yield node
            visited.add(node)
            pending += [parent for parent, _ in node.next_functions]


def accumulated_gradients(
    outputs: Sequence[Tensor],
    parameters: Sequence[nn.Parameter],
    cotangents: Sequence[Tensor],
    keeps_graph: bool = True,
    is_reentrant: bool = True,
) -> list[Tensor]:
    """Like `gradients`, but through `backward()`. So no two results share their memory, and each may be changed.

    It is the only pass that a reentrant checkpoint allows. `parameters` must then be all that the outputs depend on.
    """
    found = _accumulated(outputs, parameters, cotangents, keeps_graph, is_reentrant)
    return [_plain(gradient, parameter) for gradient, parameter in zip(found, parameters, strict=True)]


def _plain(gradient: Tensor | None, parameter: Tensor) -> Tensor:
    if gradient is None:
        return torch.zeros_like(parameter)
    if gradient.is_sparse:
        return gradient.to_dense()
    return gradient.resolve_conj() if gradient.is_conj() else gradient


def _accumulated(
    outputs: Sequence[Tensor],
    parameters: Sequence[nn.Parameter],
    cotangents: Sequence[Tensor],
    keeps_graph: bool,
    is_reentrant: bool,
) -> list[Tensor | None]:
    """What the parameters have accumulated so far is put back."""
    before = [parameter.grad for parameter in parameters]
    pairs = [(output, given) for output, given in zip(outputs, cotangents, strict=True) if output.requires_grad]
    try:
        for parameter in parameters:
            parameter.grad = None
        if pairs and parameters:
            used, given = zip(*pairs, strict=True)
            torch.autograd.backward(used, given, retain_graph=keeps_graph, inputs=None if is_reentrant else parameters)
        return [parameter.grad for parameter in parameters]
    finally:
        for parameter, gradient in zip(parameters, before, strict=True):
            parameter.grad = gradient
