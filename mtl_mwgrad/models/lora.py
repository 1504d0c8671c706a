"""Low-rank adapters (Hu et al., 2021): which layers get one, and the pair of matrices that it is."""

import re
import warnings
from collections import Counter
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mtl_mwgrad.checks import listed, require_count, require_positive
from mtl_mwgrad.models.calling import in_dtype
from mtl_mwgrad.shipped import defining_class, is_shipped

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_LISTS = (nn.ModuleList, nn.Sequential)


class LoRA:
    """Freezes the backbone, and gives each particle its own W + B A in its linear and convolutional layers.

    Args:
        rank: The rows of A, and the columns of B.
        last_layers: Adapt only this many of the last blocks, such as a transformer's layers. Fewer take less time.
        layers: Adapt only within the modules of these names, such as `query` or `layer.[45].*.dense`.
        init_scale: The deviation of A's first values, times √fan-in. B starts at 0. A larger one parts the particles.
    """

    def __init__(
        self, rank: int = 8, last_layers: int | None = None, layers: list[str] | None = None, init_scale: float = 5.0
    ) -> None:
        require_count(rank=rank, last_layers=last_layers)
        require_positive(init_scale=init_scale)
        if isinstance(layers, str):
            raise TypeError(f"layers must be a list of patterns, as in [{layers!r}].")
        self.rank, self.last_layers, self.layers, self.init_scale = rank, last_layers, layers, init_scale

    def chosen(self, base: nn.Module) -> dict[str, nn.Module]:
        """The layers to adapt, by name."""
        found = {name: layer for name, layer in base.named_modules() if _has_matrix(layer)}
        if self.last_layers is not None:
            towers = base.encoders.values() if isinstance(getattr(base, "encoders", None), nn.ModuleDict) else [base]  # type: ignore[union-attr,operator]
            blocks = nn.ModuleList(block for tower in towers for block in _blocks(tower)[-self.last_layers :])
            within = set(blocks.modules())
            found = {name: layer for name, layer in found.items() if layer in within}
        if self.layers is not None:
            for pattern in (pattern for pattern in self.layers if not any(_matches(name, pattern) for name in found)):
                raise ValueError(
                    f"The pattern {pattern!r} matches no linear or convolutional layer that adapters may go in. "
                    f"The last of those are {listed([*found][-6:])}."
                )
            found = {name: layer for name, layer in found.items() if any(_matches(name, p) for p in self.layers)}
        uses = Counter(id(weight) for module in base.modules() for weight in module.parameters(recurse=False))
        refused = {name: why for name, layer in found.items() if (why := _obstacle(layer, uses))}
        named = listed([f"{name} ({why})" for name, why in refused.items()])
        if len(refused) == len(found):
            raise ValueError(f"There is no layer that LoRA can adapt; those that it cannot: {named}. Choose others.")
        for pattern in self.layers or ():
            matched = [name for name in found if _matches(name, pattern)]
            if all(name in refused for name in matched):
                causes = listed(f"{name} ({refused[name]})" for name in matched)
                raise ValueError(
                    f"The pattern {pattern!r} matches only what LoRA cannot adapt: {causes}. Leave it out."
                )
        if refused:
            warnings.warn(f"LoRA cannot adapt these layers, and leaves them frozen: {named}.", stacklevel=1)
        return {name: layer for name, layer in found.items() if name not in refused}


class Pair(nn.Module):
    """A (r, in) and B (out, r). For a convolution A has its kernel's axes too, and B as many axes of size 1."""

    def __init__(self, layer: Any, settings: LoRA) -> None:
        super().__init__()
        size, *fan_in = (layer.weight.T if is_transposed(layer) else layer.weight).shape
        like = {"dtype": torch.promote_types(layer.weight.dtype, torch.float32), "device": layer.weight.device}
        deviation = settings.init_scale / torch.Size(fan_in).numel() ** 0.5
        self.A = nn.Parameter(deviation * torch.randn(settings.rank, *fan_in, **like))
        self.B = nn.Parameter(torch.zeros(size, settings.rank, *[1] * len(fan_in[1:]), **like))

    @torch.no_grad()
    def merge_into(self, layer: Any) -> None:
        change = self.B.flatten(1) @ self.A.flatten(1)
        layer.weight.add_(change.T if is_transposed(layer) else change.view(layer.weight.shape))


def change_of_outputs(layer: Any, inputs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    inputs = in_dtype(inputs, a.dtype)
    if isinstance(layer, _CONVOLUTIONS):
        return getattr(F, f"conv{a.ndim - 2}d")(layer._conv_forward(inputs, a, None), b)
    return inputs @ a.T @ b.T


def is_transposed(layer: nn.Module) -> bool:
    """Whether it is the linear layer of GPT-2 and its like, whose weight is (in, out)."""
    return (type(layer).__module__, type(layer).__name__) == ("transformers.pytorch_utils", "Conv1D")


def library_names(network: nn.Module) -> dict[str, str]:
    """Per module, its name in the network as a user makes that: not compiled, and not within a shipped encoder."""
    if is_shipped(network) and callable(own_names := getattr(network, "library_names", None)):
        return own_names()
    return {name: name.replace("_orig_mod.", "") for name, _ in network.named_modules()}


def _has_matrix(layer: nn.Module) -> bool:
    if isinstance(layer, (nn.Linear, *_CONVOLUTIONS)):
        return True
    has_one = any(re.search("weight|proj", n) and value.ndim > 1 for n, value in layer.named_parameters(recurse=False))
    return has_one and not isinstance(layer, nn.Embedding | nn.EmbeddingBag | nn.LayerNorm)


def _obstacle(layer: Any, uses: Counter[int]) -> str | None:
    """Why B A could not be added to its outputs and later to its weight, with the same effect."""
    if isinstance(layer, nn.modules.linear.NonDynamicallyQuantizableLinear):
        return "MultiheadAttention never calls it"
    owner = defining_class(type(layer), "forward")
    if not (owner in (nn.Linear, *_CONVOLUTIONS) or owner.__name__ == "FalconLinear" or is_transposed(layer)):
        return f"a {type(layer).__name__}"
    if getattr(layer, "groups", 1) > 1:
        return "a grouped convolution"
    return None if uses[id(layer.weight)] == 1 else "its weight is tied or computed"


def _blocks(network: nn.Module) -> list[nn.Module]:
    """The members of the network's lists, at the depth of their commonest class. Without any, the single layers."""
    lists = [module for module in network.modules() if isinstance(module, _LISTS)]
    members = (member for members in lists for member in members if not isinstance(member, _LISTS))
    units = [unit for unit in members if not _has_matrix(unit) and any(map(_has_matrix, unit.modules()))]
    if not units:
        return [*filter(_has_matrix, network.modules())]
    ((commonest, _),) = Counter(map(type, units)).most_common(1)  # of equals the first, which is the outermost
    taken = {module for unit in units if type(unit) is commonest for module in unit.modules()}
    apart = [unit for unit in units if type(unit) is commonest or taken.isdisjoint(unit.modules())]
    inner = {module for unit in apart for module in unit.modules() if module is not unit}
    return [unit for unit in apart if unit not in inner]


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(f".{name}.", f"*.{pattern}.*")
