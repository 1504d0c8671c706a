"""The forward hooks that add a particle's adapters to the outputs of a frozen network's layers."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

from mtl_mwgrad.models.lora import change_of_outputs

#: The A and B of each adapted layer, in the order of the layers.
Matrices = Sequence[tuple[Tensor, Tensor]]


class _Pass(NamedTuple):
    """The adapters of one pass through the network."""

    #: Several models may have hooks in one network, and only those of the running model must act.
    owner: "AdapterHooks"
    matrices: Matrices
    has_graph: bool


class _RunningPasses(threading.local):
    """The passes that this thread is in. A gradient checkpoint runs layers again during the backward pass."""

    forward: _Pass | None = None
    backward: _Pass | None = None


_running = _RunningPasses()


class AdapterHooks:
    """Hooks into each of the `layers`. The hooks do nothing unless they are told which matrices to add."""

    def __init__(self, layers: dict[str, nn.Module]) -> None:
        #: The layers that no pass has called yet.
        self.uncalled = set(layers)
        #: Whether a hook has run without gradients in a pass that has them, as it does in a reentrant checkpoint.
        self.are_in_reentrant_checkpoint = False
        self._handles = []
        for index, (name, layer) in enumerate(layers.items()):
            # In front of a user's hooks, which then see what they would see after a merge.
            hook = partial(self._add, index, name)
            self._handles.append(layer.register_forward_hook(hook, prepend=True, with_kwargs=True))

    @contextmanager
    def adding(self, matrices: Matrices) -> Iterator[None]:
        """Within this, the layers add these adapters to their outputs."""
        _running.forward = _Pass(self, matrices, torch.is_grad_enabled())
        try:
            yield
        finally:
            _running.forward = None

    def add_in_backward_pass(self, matrices: Matrices, outputs: list[Tensor]) -> None:
        """Let the layers add these adapters from the moment that a backward pass reaches the `outputs`.

        Autograd takes the latest operation first, so it is through with one particle before it begins the next.
        """

        def begin(gradient: Tensor) -> None:
            _running.backward = _Pass(self, matrices, has_graph=True)

        for tensor in outputs:
            if tensor.grad_fn is not None:
                tensor.register_hook(begin)

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _add(
        self,
        index: int,
        name: str,
        layer: nn.Module,
        arguments: tuple[Any, ...],
        keywords: dict[str, Any],
        outputs: Tensor,
    ) -> Tensor:
        running = _running.backward if ModuleTracker().is_bw else _running.forward
        if running is None or running.owner is not self:  # the network was called on its own, or by another model
            return outputs
        self.uncalled.discard(name)
        if running.has_graph and not torch.is_grad_enabled():
            self.are_in_reentrant_checkpoint = True
        inputs = [*arguments, *keywords.values()][0]
        a, b = running.matrices[index]
        return change_of_outputs(layer, inputs, a, b).add_(outputs).to(outputs.dtype)
