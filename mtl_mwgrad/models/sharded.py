"""Weights of which each rank holds only a part, as it does under `shard_backbone`."""

from typing import Any

from torch import nn


def is_sharded(network: nn.Module) -> bool:
    return any(type(parameter) is not nn.Parameter for parameter in network.parameters())


def gathered(value: Any) -> Any:
    """The whole of a sharded tensor, on the host. Every rank must call this. Anything else is returned as it is."""
    if not hasattr(value, "full_tensor"):  # not every build of torch can import DTensor
        return value
    return value.to(value.device_mesh.device_type).full_tensor().cpu()
