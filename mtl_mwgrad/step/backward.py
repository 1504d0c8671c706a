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
            found: Sequence[Tensor] = _accumulated_gradients(self.outputs, [*own, *self.common], cotangents)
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
    return any(type(node).__name__ == "CheckpointFunctionBackward" for node in _nodes(outputs))


def used_parameters(outputs: Sequence[Tensor], parameters: Sequence[nn.Parameter]) -> list[nn.Parameter]:
    """Those of the `parameters` that the `outputs` depend on."""
    if not parameters:
        return []
    leaves = {getattr(node, "variable", None) for node in _nodes(outputs)}
    return [parameter for parameter in parameters if parameter in leaves]


def _nodes(outputs: Sequence[Tensor]) -> Iterator[Node]:
    pending = [output.grad_fn for output in outputs]
    visited = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited:
            yield node
            visited.add(node)
            pending += [parent for parent, _ in node.next_functions]


def _accumulated_gradients(
    outputs: Sequence[Tensor], parameters: Sequence[nn.Parameter], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    """Like `gradients`, but through `backward()`, the only pass that a reentrant checkpoint allows.

    `parameters` must be all that the outputs depend on. What they have accumulated so far is put back.
    """
    before = [parameter.grad for parameter in parameters]
    pairs = [(output, given) for output, given in zip(outputs, cotangents, strict=True) if output.requires_grad]
    try:
        for parameter in parameters:
            parameter.grad = None
        torch.autograd.backward([output for output, _ in pairs], [given for _, given in pairs], retain_graph=True)
        return [torch.zeros_like(own) if own.grad is None else own.grad.to_dense() for own in parameters]
    finally:
        for parameter, gradient in zip(parameters, before, strict=True):
            parameter.grad = gradient
