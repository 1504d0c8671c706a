"""m modules of the same structure as one module, whose parameters have the particles as their first axis."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.models.experts import PLE, ExpertLinear, Level, MMoE
from mtl_mwgrad.models.mlp import MLP
from mtl_mwgrad.models.shared_mlp import CommonLinear, FixedScales, PeriodicEmbedding, ScaledLinear, SharedMLP

#: The layers that take an axis of particles in front of their inputs as they are, or once they are stacked.
_STACKABLE = (
    MLP,
    nn.Sequential,
    nn.Flatten,
    nn.Linear,
    nn.SiLU,
    nn.Dropout,
    SharedMLP,
    PeriodicEmbedding,
    FixedScales,
    CommonLinear,
    ScaledLinear,
    MMoE,
    PLE,
    Level,
    ExpertLinear,
)


class Stacked(nn.Module):
    """The parameters keep their names. A matrix becomes (m, out, in) and a vector (m, 1, n).

    A layer's `common_parameters` are not stacked: all particles take the first one's.

    Args:
        rows: Per particle its module, or a list of k modules, which become a second axis: (m, k, out, in).
    """

    def __init__(self, rows: Sequence[Any]) -> None:
        super().__init__()
        self.axes: tuple[int, ...] = (len(rows), len(rows[0])) if isinstance(rows[0], list) else (len(rows),)
        modules = [module for row in rows for module in (row if isinstance(row, list) else [row])]
        self.module = deepcopy(modules[0])
        self._per_particle: list[tuple[nn.Module, str]] = []
        self._common: list[tuple[nn.Module, str]] = []
        parameters = [dict(module.named_parameters()) for module in modules]
        for name, first in parameters[0].items():
            path, _, attribute = name.rpartition(".")
            layer = self.module.get_submodule(path)
            if attribute in getattr(layer, "common_parameters", ()):
                self._common.append((layer, attribute))
            else:
                values = torch.stack([torch.atleast_2d(named[name].detach()) for named in parameters])
                setattr(layer, attribute, nn.Parameter(values.unflatten(0, self.axes), first.requires_grad))
                self._per_particle.append((layer, attribute))
            if type(layer) is nn.Linear:
                layer.__class__ = StackedLinear
        self.mark()

    def __len__(self) -> int:
        return self.axes[0]

    def forward(self, inputs: Any) -> Any:
        return self.module(inputs)

    def per_particle_parameters(self) -> list[nn.Parameter]:
        return [getattr(layer, attribute) for layer, attribute in self._per_particle]

    def common_parameters(self) -> list[nn.Parameter]:
        return [getattr(layer, attribute) for layer, attribute in self._common]

    def keep_particle(self, index: int) -> None:
        self.axes = (1, *self.axes[1:])
        for (layer, attribute), values in zip(self._per_particle, self.per_particle_parameters(), strict=True):
            setattr(layer, attribute, nn.Parameter(values.detach()[[index]], values.requires_grad))

    def mark(self) -> None:
        """Mark the stacked matrices, so that Muon does not take them for the kernels of convolutions.

        Copying a parameter, or moving it to some devices, loses the mark. So it is set again before each fit.
        """
        for parameter in self.per_particle_parameters():
            vars(parameter)["is_stacked"] = True


class StackedLinear(nn.Linear):
    """Inputs (B, in) or (m, B, in) to outputs (m, B, out), or (m, B, k, out). Each of k may have its own."""

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.ndim == 4:
            return (inputs.transpose(1, 2) @ self.weight.mT + self.bias).transpose(1, 2).contiguous()
        m, *shape, _ = self.weight.shape
        weight, inputs = self.weight.flatten(1, -2).mT, inputs.expand(m, -1, -1)
        outputs = torch.bmm(inputs, weight)
        outputs = outputs if self.bias is None else outputs.add_(self.bias.view(m, 1, -1))
        return outputs if len(shape) == 1 else outputs.unflatten(2, shape)


def can_stack(trunks: Sequence[nn.Module]) -> bool:
    """Whether they are shipped dense trunks, all alike and as their constructor left them."""

    def structure(trunk: nn.Module) -> Any:
        parameters = trunk.named_parameters(remove_duplicate=False)
        return repr(trunk), [(name, parameter.requires_grad) for name, parameter in parameters]

    def is_plain(layer: nn.Module) -> bool:
        is_altered = layer._forward_hooks or layer._forward_pre_hooks or layer._compiled_call_impl
        return type(layer) in _STACKABLE and not is_altered

    if not isinstance(first := trunks[0], MLP | SharedMLP | PLE):
        return False
    expected = structure(first)
    is_untied = len(expected[1]) == len(list(first.parameters()))
    return is_untied and all(structure(trunk) == expected and all(map(is_plain, trunk.modules())) for trunk in trunks)
