"""Which parameters the losses compete for, which are one loss's head, and which no loss reaches."""

from collections.abc import Mapping, Sequence

import torch
from torch import nn

from mtl_mwgrad.step.networks.particles import NetworkParticles


class Roles:
    """The particles' trainable parameters, sorted by how many losses reach each.

    Args:
        networks: Each particle's parameters by name.
        reach: By the name of each loss, the names of the parameters that it has reached.
        dtype: That of the method's own numbers.
        own: The places of these networks among all particles.
    """

    def __init__(
        self,
        networks: Sequence[Mapping[str, nn.Parameter]],
        reach: Mapping[str, set[str]],
        dtype: torch.dtype,
        own: slice,
    ) -> None:
        self.own = own
        first = networks[0]
        losses_at = {
            name: [loss for loss, reached in enumerate(reach.values()) if name in reached]
            for name, parameter in first.items()
            if parameter.requires_grad
        }
        shared = [name for name, losses in losses_at.items() if len(losses) > 1]
        heads = [name for name, losses in losses_at.items() if len(losses) == 1]
        idle = [name for name, losses in losses_at.items() if not losses]

        #: Each particle's shared parameters, and after those its heads'.
        self.particles = NetworkParticles([[network[name] for name in shared + heads] for network in networks], dtype)
        self.head_dim = NetworkParticles([[first[name] for name in heads]], dtype).dim
        #: For each head's parameter, its place in `particles.parameters`, its particle and its loss.
        self.heads = [
            (particle * len(shared + heads) + place, particle, losses_at[name][0])
            for particle in range(len(networks))
            for place, name in enumerate(heads, start=len(shared))
        ]
        self.idle_names = idle
        self.idle = [network[name] for network in networks for name in idle]
        #: For each loss, whether it reaches a shared parameter.
        self.competes = [not reached.isdisjoint(shared) for reached in reach.values()]
        #: Whether no later batch can change a role, because all parameters are shared already.
        self.are_final = not (heads or idle)
