"""What the particles' networks of both modules have in common."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from mtl_mwgrad.models.adapted_base import AdaptedBase, adapted_trunks
from mtl_mwgrad.models.share import Share
from mtl_mwgrad.models.stacked import ParticleNetworks, each_network

#: Parameters with the names that `parameter_groups` knows them by. All particles have the same names.
NamedParameters = Iterator[tuple[str, nn.Parameter]]


class BaseEnsemble(nn.Module):
    """m networks, behind an optional network that they share."""

    #: What each particle has to itself, and all objectives compete for.
    trunks: ParticleNetworks
    backbone: nn.Module | None
    #: Runs the backbone with each particle's adapters, if there are any. The trunks hold the adapters.
    adapted: AdaptedBase | None
    #: Which particles' trunks this process holds.
    share = Share()

    @property
    def objectives(self) -> list[str]:
        """The names of all that is weighed."""
        raise NotImplementedError

    def networks(self) -> list[nn.Module]:
        """The parts that hold weights, as opposed to statistics of the data."""
        return [part for part in (self.backbone, self.trunks) if part is not None]

    def answer(self, question: Any) -> Any:
        """What this process's trunks contribute to a call of any process."""
        raise NotImplementedError

    def plainly_named_parameters(self) -> NamedParameters:
        raise NotImplementedError

    def _named_trunk_parameters(self, prefix: str) -> NamedParameters:
        if self.adapted is None:
            for trunk in each_network(self.trunks):
                yield from trunk.named_parameters(prefix, remove_duplicate=False)
            return
        for particle in adapted_trunks(self.trunks):
            yield from particle.trunk.named_parameters(prefix, remove_duplicate=False)
            for layer, pair in zip(self.adapted.layers, particle.pairs(), strict=True):
                yield from pair.named_parameters(f"adapters.{layer}")

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        """A backbone under adapters never changes, so a fingerprint stands for its weights."""
        state = super().state_dict(*arguments, **keywords)
        if self.adapted is not None:
            self.adapted.replace_weights_by_fingerprint(state, keywords.get("prefix", "") + "backbone.")
        return state

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any, **keywords: Any) -> None:
        if self.adapted is not None:
            self.adapted.replace_fingerprint_by_weights(state_dict, prefix + "backbone.")
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)
