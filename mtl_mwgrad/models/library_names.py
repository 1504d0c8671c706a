"""The names that a network's modules have in the library that it comes from, which is how peft knows them."""

from torch import nn


class LibraryWrapper(nn.Module):
    """A backbone around networks from transformers or timm, whose modules have other names within it."""

    def library_names(self) -> dict[str, str]:
        """For each module's name here, its name in the network that the library makes."""
        raise NotImplementedError


def library_names(network: nn.Module) -> dict[str, str]:
    """For each module's name, its name in the network as a user makes it: neither compiled nor in a wrapper of ours."""
    if isinstance(network, LibraryWrapper):
        return network.library_names()
    return {name: name.replace("_orig_mod.", "") for name, _ in network.named_modules()}
