"""Refuses a further loss that differentiates the outputs by the inputs.

The graph is cut at the trunks' features, so such a derivative would come out as zero, or as None.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from mtl_mwgrad.step.backward import nodes_behind
from mtl_mwgrad.structures import tensors_in

_BACKWARD = (Tensor.backward, torch.autograd.backward)


class RefusingInputDerivatives(TorchFunctionMode):
    """Call the loss `name` within this mode, with one particle's `outputs` and its own copy of the `inputs`."""

    def __init__(self, name: str, outputs: Mapping[str, Tensor], inputs: object) -> None:
        super().__init__()
        self._name = name
        self._outputs = outputs
        self._inputs = inputs

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function is torch.autograd.grad:
            self._check(tensors_in(arguments[0]), by=tensors_in(arguments[1]))
        elif function in _BACKWARD:
            self._check(tensors_in(arguments[0]), by=tensors_in(self._inputs))
        return function(*arguments, **(keywords or {}))

    def _check(self, values: list[Tensor], by: list[Tensor]) -> None:
        """A derivative by the outputs themselves is fine, and so is one of something that they have no part in."""
        nodes = set(nodes_behind(values))
        of_outputs = {output.grad_fn for output in self._outputs.values()}
        if nodes and nodes.isdisjoint(of_outputs):
            return
        inputs = set(tensors_in(self._inputs))
        if any(tensor in inputs or not tensor.requires_grad or _node(tensor) not in nodes for tensor in by):
            raise ValueError(
                f"The loss {self._name!r} takes a derivative by the inputs. In an MWGraDModule the outputs are cut "
                "off from the inputs, so it would be zero. Use ParticleModule, whose losses call the network itself."
            )


def _node(tensor: Tensor) -> object:
    return get_gradient_edge(tensor).node
