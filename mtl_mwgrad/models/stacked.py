"""m modules of the same structure as one module, whose parameters have the particles as their first axis."""

from collections.abc import Callable, Collection, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mtl_mwgrad.models.experts import PLE, ExpertLinear, Level, MMoE
from mtl_mwgrad.models.mlp import MLP
from mtl_mwgrad.models.shared_mlp import (
    CommonLinear,
    FixedScales,
    PartlyCommon,
    PeriodicEmbedding,
    ScaledLinear,
    SharedMLP,
)


class StackedLinear(nn.Linear):
    """Stands in for an `nn.Linear` whose weight is stacked to (m, out, in), or to (m, k, out, in) for k tasks.

    Inputs (B, in) or (m, B, in) give outputs (m, B, out) or (m, B, k, out). The k tasks may also each have their own
    inputs, (m, B, k, in).
    """

    def __init__(self, layer: nn.Linear) -> None:
        nn.Module.__init__(self)  # nn.Linear's own constructor would draw new weights
        self.in_features = layer.in_features
        self.out_features = layer.out_features
        self.weight = layer.weight
        self.bias = layer.bias

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.ndim == 4:
            return (inputs.transpose(1, 2) @ self.weight.mT + self.bias).transpose(1, 2).contiguous()
        num_particles, *output_shape, _ = self.weight.shape
        weight = self.weight.flatten(1, -2).mT
        outputs = torch.bmm(inputs.expand(num_particles, -1, -1), weight)
        if self.bias is not None:
            outputs.add_(self.bias.view(num_particles, 1, -1))
        return outputs if len(output_shape) == 1 else outputs.unflatten(2, output_shape)


#: The layers that cannot run with stacked parameters, each with what makes its stand-in.
_STAND_INS: dict[type, Callable[[Any], nn.Module]] = {nn.Linear: StackedLinear}
#: The shipped trunks that can be stacked, and the layers in them that take an axis of particles as they are.
_STACKABLE_TRUNKS = (MLP, SharedMLP, MMoE, PLE)
_STACKABLE_LAYERS = (
    nn.Sequential,
    nn.Flatten,
    nn.SiLU,
    nn.Dropout,
    PeriodicEmbedding,
    FixedScales,
    CommonLinear,
    ScaledLinear,
    Level,
    ExpertLinear,
)


class Stacked(nn.Module):
    """Runs all particles at once. The parameters keep their names: a matrix becomes (m, out, in), a vector (m, 1, n).

    The `common_parameters` of a `PartlyCommon` layer are not stacked: all particles take those of the first.

    Args:
        particles: Each particle's module, or its list of k modules, which become a second axis: (m, k, out, in).
    """

    def __init__(self, particles: Sequence[nn.Module] | Sequence[list[nn.Module]]) -> None:
        super().__init__()
        #: The axes in front of each stacked parameter: (m,) or (m, k).
        self.axes: tuple[int, ...] = (len(particles),)
        if isinstance(particles[0], list):
            self.axes += (len(particles[0]),)
        modules: list[nn.Module] = []
        for particle in particles:
            modules += particle if isinstance(particle, list) else [particle]

        self.module = _with_stand_ins(deepcopy(modules[0]))
        # These two list where the parameters are, and not the parameters, since a move to a device may replace those.
        self._per_particle: list[tuple[nn.Module, str]] = []
        self._common: list[tuple[nn.Module, str]] = []
        parameters = [dict(module.named_parameters()) for module in modules]
        for name, first in parameters[0].items():
            path, _, attribute = name.rpartition(".")
            layer = self.module.get_submodule(path)
            if isinstance(layer, PartlyCommon) and attribute in layer.common_parameters:
                self._common.append((layer, attribute))
            else:
                values = torch.stack([torch.atleast_2d(own[name].detach()) for own in parameters])
                layer.register_parameter(attribute, nn.Parameter(values.unflatten(0, self.axes), first.requires_grad))
                self._per_particle.append((layer, attribute))
        self.mark()

    def __len__(self) -> int:
        return self.axes[0]

    def forward(self, inputs: Any) -> Any:
        return self.module(inputs)

    def per_particle_parameters(self) -> list[nn.Parameter]:
        return [getattr(layer, attribute) for layer, attribute in self._per_particle]

    def common_parameters(self) -> list[nn.Parameter]:
        return [getattr(layer, attribute) for layer, attribute in self._common]

    def replace_particles(self, count: int, replace: Callable[[Tensor], Tensor]) -> None:
        """Hold `count` particles from now on. `replace` makes each of their tensors from the present one."""
        self.axes = (count, *self.axes[1:])
        for (layer, attribute), values in zip(self._per_particle, self.per_particle_parameters(), strict=True):
            layer.register_parameter(attribute, nn.Parameter(replace(values.detach()), values.requires_grad))
        for layer in self.module.modules():
            for attribute, statistics in layer.named_buffers(recurse=False):
                if isinstance(layer, _BatchNorm) and statistics.ndim:
                    setattr(layer, attribute, replace(statistics))
        self.mark()

    def keep_particle(self, index: int) -> None:
        count = len(self)
        self.replace_particles(1, lambda values: values.chunk(count)[index].clone())

    def mark(self) -> None:
        """Mark the stacked parameters, so that `one_particles_shape` knows them.

        Muon must tell m matrices (m, out, in) from a convolution's kernel of the same shape. An optimiser that a user
        makes is given nothing but the parameters, so the mark has to be on them. Copying a parameter, or moving it to
        some devices, loses the mark, which is therefore set again before each fit.
        """
        for parameter in self.per_particle_parameters():
            parameter.is_stacked = True  # type: ignore[attr-defined]


#: The same network of each particle: stacked into one module, or in a list that a loop runs.
ParticleNetworks = Stacked | nn.ModuleList


def one_particles_shape(parameter: Tensor) -> torch.Size:
    """The shape of one particle's, and one task's, part of a parameter. For most parameters that is all of it."""
    if getattr(parameter, "is_stacked", False):
        return parameter.shape[-2:]
    if hasattr(parameter, "joined_particles"):
        return torch.Size([len(parameter) // parameter.joined_particles, *parameter.shape[1:]])
    return parameter.shape


def first_particle(networks: ParticleNetworks) -> nn.Module:
    """A network of the class and the structure that all particles have."""
    return networks.module if isinstance(networks, Stacked) else networks[0]


def each_network(networks: ParticleNetworks) -> list[nn.Module]:
    """Modules that hold all the parameters, under the names that they have in one particle's network."""
    return [networks.module] if isinstance(networks, Stacked) else list(networks)


def keep_particle(networks: ParticleNetworks, index: int) -> None:
    """Drop all particles but one."""
    if isinstance(networks, Stacked):
        networks.keep_particle(index)
    else:
        networks.insert(0, networks[index])
        del networks[1:]


def can_stack(trunks: Sequence[nn.Module]) -> bool:
    """Whether the trunks are shipped dense ones, all alike and as their constructor left them."""
    kinds = (*_STACKABLE_TRUNKS, *_STACKABLE_LAYERS, *_STAND_INS)
    return isinstance(trunks[0], _STACKABLE_TRUNKS) and are_alike(trunks, kinds)


def are_alike(trunks: Sequence[nn.Module], kinds: Collection[type]) -> bool:
    """Whether the trunks have one structure, and consist of plain modules of exactly these classes."""
    if _has_tied_parameters(trunks[0]):
        return False
    structure = _structure(trunks[0])
    return all(_structure(trunk) == structure and _has_only(kinds, trunk) for trunk in trunks)


def _with_stand_ins(module: nn.Module) -> nn.Module:
    if type(module) in _STAND_INS:
        return _STAND_INS[type(module)](module)
    for name, child in module.named_children():
        module.add_module(name, _with_stand_ins(child))
    return module


def _structure(trunk: nn.Module) -> tuple[str, list[tuple[str, bool]], list[bool]]:
    flags = [(name, parameter.requires_grad) for name, parameter in trunk.named_parameters(remove_duplicate=False)]
    return repr(trunk), flags, [layer.training for layer in trunk.modules()]


def _has_tied_parameters(trunk: nn.Module) -> bool:
    return len(list(trunk.named_parameters(remove_duplicate=False))) > len(list(trunk.parameters()))


def _has_only(kinds: Collection[type], trunk: nn.Module) -> bool:
    """A subclass, a hook or compiled code might not expect the particles' axis."""
    for layer in trunk.modules():
        if type(layer) not in kinds:
            return False
        if layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks or layer._compiled_call_impl:
            return False
    return True
