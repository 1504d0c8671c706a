"""Names the trainable parameters that get no gradient from any loss in the first steps of a fit."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import listed
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.stacked import each_network

#: An adapter that starts at zero needs two or three steps until all its parameters have a gradient.
WATCHED_STEPS = 8


class UnusedParameters:
    """It listens to autograd while the step runs. The direction that the optimiser gets would not tell, because the
    entropy term may move a parameter that no loss reaches.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble
        self._steps_left = WATCHED_STEPS
        self._is_listening = False
        self._labels: list[Tensor] = []
        #: It stays on the device until the last of the steps, so that the others need not wait for it.
        self._has_gradient: dict[nn.Parameter, Tensor] = {}
        self._hooks = {
            parameter: parameter.register_hook(partial(self._see, parameter))
            for network in ensemble.networks()
            for parameter in network.parameters()
            if parameter.requires_grad
        }

    def start_batch(self) -> None:
        self._is_listening = True

    def end_batch(self, labels: Tensor, ends_step: bool) -> None:
        """`labels` (K,) counts the batch's labels. A task without any gives no gradient, for a good reason."""
        self._is_listening = False
        if not self._steps_left:
            return
        self._labels.append(labels)
        self._steps_left -= ends_step
        if self._steps_left:
            return
        names = self._names_without_gradient()
        self.stop()
        if names:
            warnings.warn(
                f"These trainable parameters got no gradient in the first {WATCHED_STEPS} steps, and are not "
                f"learning: {listed(names)}. If they are unused, freeze them with requires_grad_(False). Otherwise "
                "look for detach() or no_grad(), or for a reentrant checkpoint whose inputs require no gradient.",
                stacklevel=1,
            )

    def stop(self) -> None:
        for hook in self._hooks.values():
            hook.remove()

    def _see(self, parameter: nn.Parameter, gradient: Tensor | None) -> None:
        if not self._is_listening or gradient is None:
            return
        now = gradient.to_dense().any()
        earlier = self._has_gradient.get(parameter)
        self._has_gradient[parameter] = now if earlier is None else now | earlier

    def _names_without_gradient(self) -> list[str]:
        """A parameter counts as used if it has had a gradient in any particle."""
        labels = torch.stack(self._labels).sum(0).tolist()
        if not any(labels):
            return []
        verdicts = torch.stack(list(self._has_gradient.values())).tolist() if self._has_gradient else []
        used = {parameter for parameter, is_used in zip(self._has_gradient, verdicts, strict=True) if is_used}
        watched = [
            (name, parameter)
            for role, network in self._networks(labels)
            for name, parameter in network.named_parameters(role)
            if parameter in self._hooks and parameter.requires_grad
        ]
        used_names = {name for name, parameter in watched if parameter in used}
        return list(dict.fromkeys(name for name, _ in watched if name not in used_names))

    def _networks(self, labels: list[int]) -> Iterator[tuple[str, nn.Module]]:
        """Each particle's networks with their role, but for the heads of tasks without labels."""
        ensemble = self._ensemble
        if ensemble.backbone is not None:
            yield "backbone", ensemble.backbone
        for trunk in each_network(ensemble.trunks):
            yield "trunk", trunk
        for group, heads in zip(ensemble.groups, ensemble.heads, strict=True):
            if any(labels[place] for place in group.places):
                for head in each_network(heads):
                    yield f"heads[{group.names[0]!r}]", head
