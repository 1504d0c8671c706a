"""Backward passes through the backbone and the trunks, and a record of the parameters that they never reach."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression

#: For this many optimiser steps the gradients are inspected. An adapter that starts at zero needs two or three.
WATCHED_STEPS = 8
_KEEPS_VALUES = "Stack|Cat|View|Reshape|queeze|Clone|Copy|Permute|Transpose|Select|Slice|Upsample|Clamp"
_SQUASHES_LOGITS = "(Sigmoid|LogSigmoid|Hardsigmoid|Softmax)Backward"
_BOUNDS_VALUES = "(Sigmoid|Hardsigmoid|Softmax|Softplus|Relu|Exp|Tanh)Backward"


def has_reentrant_checkpoint(outputs: Sequence[Tensor]) -> bool:
    """Whether the graph holds a reentrant gradient checkpoint, which hides its parameters from `autograd.grad`."""
    return any(type(node).__name__ == "CheckpointFunctionBackward" for node in _nodes(outputs))


def used_parameters(outputs: Sequence[Tensor], parameters: Sequence[nn.Parameter]) -> list[nn.Parameter]:
    """Those of the `parameters` that the `outputs` depend on."""
    leaves = {id(getattr(node, "variable", None)) for node in _nodes(outputs)} if parameters else set()
    return [parameter for parameter in parameters if id(parameter) in leaves]


def _nodes(outputs: Sequence[Tensor]) -> Iterator[Node]:
    pending = [output.grad_fn for output in outputs]
    visited = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited:
            yield node
            visited.add(node)
            pending += [parent for parent, _ in node.next_functions]


def used_outputs(loss: Tensor, outputs: Mapping[str, Tensor]) -> set[str]:
    """The names of the `outputs` that `loss` depends on."""
    live = {name: tensor for name, tensor in outputs.items() if tensor.requires_grad and loss.requires_grad}
    found = torch.autograd.grad(loss.sum(), [*live.values()], retain_graph=True, allow_unused=True) if live else ()
    return {name for name, gradient in zip(live, found, strict=True) if gradient is not None}


def refuse_squashed_outputs(ensemble: Ensemble, outputs: Sequence[Sequence[Tensor]]) -> None:
    """Per group, its `outputs`. Their graph shows a sigmoid or a softmax whether it is a layer or a function."""
    for group, of_group in zip(ensemble.groups, outputs, strict=True):
        task = group.task
        if not of_group or not is_shipped(task, "predict"):
            continue
        last = _last_operation(of_group[0], isinstance(task, Regression) and task.head_has_units)
        takes_logits = isinstance(task, Classification) and is_shipped(task, "log_probabilities")
        if takes_logits and (found := re.match(_SQUASHES_LOGITS, last)):
            raise ValueError(
                f"The head of the task {group.names[0]!r} ends in a {found[1].lower()}, and the task takes its outputs "
                "for logits, so its probabilities would be wrong. Remove that last step."
            )
        if isinstance(task, Regression) and task.measures_targets and (found := re.match(_BOUNDS_VALUES, last)):
            raise ValueError(
                f"The head of the task {group.names[0]!r} ends in a {found[1].lower()}, and the task takes its outputs "
                "for standardised values, so some labels would be out of its reach. Remove that last step, or give "
                "the task mean=0 and std=1 if the head returns the values themselves."
            )


def _last_operation(outputs: Tensor, were_standardised: bool) -> str:
    """The name of the last one in the head that changed the values."""
    skipped = f"{_KEEPS_VALUES}|Unbind|Div|Sub" if were_standardised else _KEEPS_VALUES
    node = outputs.grad_fn
    while node is not None and re.search(skipped, node.name()):
        node = node.next_functions[0][0]
    return "" if node is None else node.name()


def accumulated_gradients(
    outputs: Sequence[Tensor], parameters: Sequence[nn.Parameter], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    """Like `gradients`, but through `backward()`, the only pass that a reentrant checkpoint allows.

    `parameters` must be all that the outputs depend on. What they have accumulated so far is put back.
    """
    before = [parameter.grad for parameter in parameters]
    pairs = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    try:
        for parameter in parameters:
            parameter.grad = None
        torch.autograd.backward([output for output, _ in pairs], [given for _, given in pairs], retain_graph=True)
        return [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
    finally:
        for parameter, gradient in zip(parameters, before, strict=True):
            parameter.grad = gradient


class GradientWatch:
    """Records which parameters get a gradient other than zero during the first `WATCHED_STEPS` steps.

    The record stays on the device until it is read, so that no step has to wait for it.
    """

    def __init__(self) -> None:
        self.steps_left = WATCHED_STEPS
        self._has_gradient: dict[int, Tensor] = {}
        self._labels: list[Tensor] = []

    def see(self, gradients: Iterable[tuple[nn.Parameter, Tensor]]) -> None:
        for parameter, gradient in gradients if self.steps_left else ():
            now, before = gradient.any(), self._has_gradient.get(id(parameter))
            self._has_gradient[id(parameter)] = now if before is None else now | before

    def see_labels(self, counts: Tensor) -> None:
        """`counts` (K,) are a batch's labels. A task without any gives no gradient, for a good reason."""
        if self.steps_left:
            self._labels.append(counts)

    def names_without_gradient(self, ensemble: Ensemble) -> list[str]:
        """The parameters that were seen, and had no gradient in any particle."""
        labels = torch.stack(self._labels).sum(0).tolist()
        if not (any(labels) and self._has_gradient):
            return []
        seen = dict(zip(self._has_gradient, torch.stack(list(self._has_gradient.values())).tolist(), strict=True))
        networks = {"backbone": [] if ensemble.backbone is None else [ensemble.backbone]}
        networks["trunk"] = _particles(ensemble.trunks)
        for group, heads in zip(ensemble.groups, ensemble.heads, strict=True):
            if any(labels[place] for place in group.places):
                networks[f"heads[{group.names[0]!r}]"] = _particles(heads)
        found: dict[str, bool] = {}
        for role, particles in networks.items():
            for name, parameter in (pair for particle in particles for pair in particle.named_parameters(role)):
                found[name] = found.get(name) or seen.get(id(parameter), True)
        return [name for name, has_gradient in found.items() if not has_gradient]


def _particles(modules: nn.ModuleList | Stacked) -> list[nn.Module]:
    return [modules.module] if isinstance(modules, Stacked) else list(modules)
