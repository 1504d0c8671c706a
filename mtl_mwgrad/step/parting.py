"""Particles that are equal get equal gradients and do not repel each other, so they must be moved apart once."""

from collections.abc import Collection

import torch

from mtl_mwgrad.models.stacked import ParticleNetworks, Stacked
from mtl_mwgrad.step.gradients import Particles

#: The noise, as a share of a parameter's root mean square.
NUDGE = 0.01


@torch.no_grad()
def part_equal_particles(trunks: ParticleNetworks, all_heads: Collection[ParticleNetworks] = ()) -> None:
    """Only what would otherwise stay equal is nudged.

    Trunks that differ give equal heads different gradients, and heads that differ do the same for equal trunks.
    """
    if len(trunks) == 1 or not _has_twins(trunks):
        return
    alike = [heads for heads in all_heads if _has_twins(heads)]
    if len(alike) == len(all_heads):
        alike.append(trunks)
    generator = torch.Generator().manual_seed(0)  # the same on all ranks
    for modules in alike:
        _nudge(modules, generator)


def _has_twins(modules: ParticleNetworks) -> bool:
    """Whether two particles agree in the sum of each parameter, frozen or not."""
    each = _by_parameter(modules)
    sums = [[own.sum().item() for own in values] for values in each]
    return len(set(zip(*sums, strict=True))) < len(modules)


def _nudge(modules: ParticleNetworks, generator: torch.Generator) -> None:
    """The noise sums to zero over the particles, so that the ensemble's mean prediction hardly moves."""
    if not Particles(modules).dim:
        return
    each = [values for values in _by_parameter(modules) if values[0].requires_grad]
    sizes = [float(values[0].abs().square().mean().sqrt()) for values in each]
    if not any(sizes):  # a network of zeros
        sizes = [1.0] * len(sizes)
    for values, size in zip(each, sizes, strict=True):
        noise = torch.randn(len(values), *values[0].shape, generator=generator)
        for own, step in zip(values, noise - noise.mean(0), strict=True):
            own.add_(step.to(own.device), alpha=NUDGE * size)


def _by_parameter(modules: ParticleNetworks) -> list[tuple[torch.Tensor, ...]]:
    """Per parameter, each particle's values."""
    if isinstance(modules, Stacked):
        return [own.chunk(len(modules)) for own in modules.per_particle_parameters()]
    return list(zip(*(module.parameters() for module in modules), strict=False))
