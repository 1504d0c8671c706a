"""`Stacked` for the shipped image trunks: one network whose layers have all particles' channels side by side.

This is the horizontal fusion of Wang et al. (2021), with grouped convolutions and one BatchNorm over all channels.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F

from mtl_mwgrad.models.convolutional import LAYERS, TRUNKS, ImageTrunk
from mtl_mwgrad.models.stacked import Stacked, are_alike


class GroupedConv2d(nn.Conv2d):
    """It has a group for each particle whose channels are in its input. The images themselves are one group."""

    def __init__(self, layer: nn.Conv2d) -> None:
        nn.Module.__init__(self)  # nn.Conv2d's own constructor would draw new weights
        vars(self).update(vars(layer))

    def forward(self, maps: Tensor) -> Tensor:
        groups = maps.shape[1] // self.in_channels
        return F.conv2d(maps, self.weight, self.bias, self.stride, self.padding, self.dilation, groups)


class GroupedLinear(nn.Linear):
    """From (B, n × in) to (B, n × out), for the n particles whose features are in its input."""

    def __init__(self, layer: nn.Linear) -> None:
        nn.Module.__init__(self)
        vars(self).update(vars(layer))

    def forward(self, features: Tensor) -> Tensor:
        if features.shape[1] == self.in_features:
            return F.linear(features, self.weight, self.bias)
        by_particle = features.unflatten(1, (-1, self.in_features)).transpose(0, 1)
        outputs = torch.bmm(by_particle, self.weight.unflatten(0, (-1, self.out_features)).mT)
        outputs = outputs.transpose(0, 1).flatten(1)
        return outputs if self.bias is None else outputs + self.bias.to(outputs.dtype)


class StackedImageTrunks(Stacked):
    """Each tensor holds the particles one after the other along its first axis, and so has as many axes as before.

    An accelerator runs them at once, which saves launches. A CPU is faster with one particle's slices at a time.
    """

    module: ImageTrunk

    def __init__(self, trunks: Sequence[nn.Module]) -> None:
        nn.Module.__init__(self)
        self.axes = (len(trunks),)
        self.module = deepcopy(trunks[0])  # type: ignore[assignment]
        _put_in_stand_ins(self.module)
        self._per_particle = []
        self._common = []
        states = [trunk.state_dict(keep_vars=True) for trunk in trunks]
        for name, first in states[0].items():
            path, _, attribute = name.rpartition(".")
            layer = self.module.get_submodule(path)
            values = torch.cat([state[name].detach() for state in states]) if first.ndim else first.clone()
            if isinstance(first, nn.Parameter):
                values = nn.Parameter(values, first.requires_grad)
                self._per_particle.append((layer, attribute))
            setattr(layer, attribute, values)
        self.mark()

    def forward(self, images: Tensor) -> Tensor:
        return self.in_turn(images) if images.is_cpu else self.at_once(images)

    def at_once(self, images: Tensor) -> Tensor:
        maps = self.module.maps(images).unflatten(1, (len(self), -1))
        features = self.module.dense(maps.permute(0, 1, 3, 4, 2).flatten(1))
        return features.unflatten(1, (len(self), -1)).transpose(0, 1)

    def in_turn(self, images: Tensor) -> Tensor:
        return torch.stack([functional_call(self.module, own, (images,), tie_weights=False) for own in self._slices()])

    def _slices(self) -> Iterator[dict[str, Tensor]]:
        """Each particle's views of the tensors. Only the first gets BatchNorm's count of batches, and others a copy."""
        count = len(self)
        slices = {
            name: tensor.chunk(count) if tensor.ndim else [tensor, *(tensor.clone() for _ in range(count - 1))]
            for name, tensor in [*self.module.named_parameters(), *self.module.named_buffers()]
        }
        for particle in range(count):
            yield {name: own[particle] for name, own in slices.items()}

    def mark(self) -> None:
        for parameter in self.per_particle_parameters():
            parameter.joined_particles = len(self)  # type: ignore[attr-defined]


def can_stack_images(trunks: Sequence[nn.Module]) -> bool:
    return isinstance(trunks[0], TRUNKS) and are_alike(trunks, (*TRUNKS, *LAYERS)) and _has_shipped_layers(trunks[0])


def _has_shipped_layers(trunk: nn.Module) -> bool:
    """A user's factory may have changed a layer's settings."""
    convolutions = [layer for layer in trunk.modules() if isinstance(layer, nn.Conv2d)]
    return all(layer.groups == 1 and layer.padding_mode == "zeros" for layer in convolutions)


def _put_in_stand_ins(module: nn.Module) -> None:
    for name, child in module.named_children():
        if isinstance(child, nn.Conv2d):
            module.add_module(name, GroupedConv2d(child))
        elif isinstance(child, nn.Linear):
            module.add_module(name, GroupedLinear(child))
        else:
            _put_in_stand_ins(child)
