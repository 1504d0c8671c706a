"""Low-rank adapters (Hu et al., 2021): which layers get one, and the pair of matrices that an adapter is."""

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

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_CONVOLUTION_BY_WEIGHT_AXES = {3: F.conv1d, 4: F.conv2d, 5: F.conv3d}
_LISTS = (nn.ModuleList, nn.Sequential)

#: Layers by their names in the base.
Layers = dict[str, nn.Module]


class LoRA:
    """Freezes the backbone, and gives each particle its own low-rank change to the linear and convolutional layers.

    A particle's weight is W + B A, where W is the backbone's, and the small matrices A and B are its own.

    Args:
        rank: The number of rows of A, and of columns of B.
        last_layers: Adapt only this many of the last blocks, such as a transformer's layers. Fewer take less time.
        layers: Adapt only within the modules whose names match these patterns, such as `query` or
            `layer.[45].*.dense`.
        init_scale: The standard deviation of A's first values, times the square root of the layer's number of inputs.
            B starts at 0. A larger scale drives the particles further apart.
    """

    def __init__(
        self, rank: int = 8, last_layers: int | None = None, layers: list[str] | None = None, init_scale: float = 5.0
    ) -> None:
        require_count(rank=rank, last_layers=last_layers)
        require_positive(init_scale=init_scale)
        if isinstance(layers, str):
            raise TypeError(f"layers must be a list of patterns, as in [{layers!r}].")
        self.rank = rank
        self.last_layers = last_layers
        self.layers = layers
        self.init_scale = init_scale

    def chosen(self, base: nn.Module) -> Layers:
        """The layers of `base` that get an adapter, by name."""
        candidates = {name: layer for name, layer in base.named_modules() if _has_matrix(layer)}
        if self.last_layers is not None:
            candidates = _in_last_blocks(candidates, base, self.last_layers)
        if self.layers is not None:
            candidates = _matching(candidates, self.layers)
        obstacles = _obstacles(candidates, base)
        _report_obstacles(obstacles, candidates, self.layers or [])
        return {name: layer for name, layer in candidates.items() if name not in obstacles}


class Pair(nn.Module):
    """A (rank, in) and B (out, rank). For a convolution A has its kernel's axes too, and B as many axes of size 1."""

    def __init__(self, layer: nn.Module, settings: LoRA) -> None:
        super().__init__()
        weight = _weight(layer).T if is_transposed(layer) else _weight(layer)
        input_shape = weight.shape[1:]
        b_shape = (len(weight), settings.rank) + (1,) * (weight.ndim - 2)
        dtype = torch.promote_types(weight.dtype, torch.float32)
        deviation = settings.init_scale / input_shape.numel() ** 0.5
        self.A = nn.Parameter(deviation * torch.randn(settings.rank, *input_shape, dtype=dtype, device=weight.device))
        self.B = nn.Parameter(torch.zeros(b_shape, dtype=dtype, device=weight.device))

    @torch.no_grad()
    def merge_into(self, layer: nn.Module) -> None:
        weight = _weight(layer)
        change = self.B.flatten(1) @ self.A.flatten(1)
        weight.add_(change.T if is_transposed(layer) else change.view(weight.shape))


def change_of_outputs(layer: nn.Module, inputs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """What the layer's outputs would gain if B A were added to its weight."""
    inputs = in_dtype(inputs, a.dtype)
    if isinstance(layer, _CONVOLUTIONS):
        narrow = layer._conv_forward(inputs, a, None)  # with the layer's own stride, padding and dilation
        return _CONVOLUTION_BY_WEIGHT_AXES[b.ndim](narrow, b)
    return inputs @ a.T @ b.T


def is_transposed(layer: nn.Module) -> bool:
    """Whether it is the linear layer of GPT-2 and its like, whose weight is (in, out)."""
    return (type(layer).__module__, type(layer).__name__) == ("transformers.pytorch_utils", "Conv1D")


def _weight(layer: Any) -> Tensor:
    """The layers that can be adapted have no common class, but each has a `weight`."""
    return layer.weight


def _has_matrix(layer: nn.Module) -> bool:
    """Whether a user would expect an adapter here. That includes layers which cannot have one, so that it is said."""
    if isinstance(layer, (nn.Linear, *_CONVOLUTIONS)):
        return True
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag | nn.LayerNorm):
        return False
    parameters = layer.named_parameters(recurse=False)
    return any(re.search("weight|proj", name) and parameter.ndim > 1 for name, parameter in parameters)


def _in_last_blocks(candidates: Layers, base: nn.Module, count: int) -> Layers:
    """A base with several `encoders` side by side, as one for text and photos has, gets the last blocks of each."""
    encoders = dict(base.named_children()).get("encoders")
    networks = list(encoders.values()) if isinstance(encoders, nn.ModuleDict) else [base]
    within: set[nn.Module] = set()
    for network in networks:
        within |= _modules_in(_blocks(network)[-count:])
    return {name: layer for name, layer in candidates.items() if layer in within}


def _blocks(network: nn.Module) -> list[nn.Module]:
    """The network's repeated parts, such as a transformer's layers. If it has none, each layer is a block.

    A block is a member of a list that holds matrices. Blocks may be nested, and the commonest class decides which
    depth is meant.
    """
    members = [member for module in network.modules() if isinstance(module, _LISTS) for member in module]
    candidates = [member for member in members if _may_be_block(member)]
    if not candidates:
        return [layer for layer in network.modules() if _has_matrix(layer)]
    counts = Counter(type(candidate) for candidate in candidates)
    commonest = max(counts, key=lambda cls: counts[cls])  # among equals the first, which is the outermost
    in_commonest = _modules_in([candidate for candidate in candidates if type(candidate) is commonest])
    # A block of another class counts only if it neither holds one of the commonest nor lies in one.
    blocks = [block for block in candidates if type(block) is commonest or in_commonest.isdisjoint(block.modules())]
    nested = _modules_in([child for block in blocks for child in block.children()])
    return [block for block in blocks if block not in nested]


def _may_be_block(member: nn.Module) -> bool:
    if isinstance(member, _LISTS) or _has_matrix(member):
        return False
    return any(_has_matrix(layer) for layer in member.modules())


def _modules_in(blocks: list[nn.Module]) -> set[nn.Module]:
    return {module for block in blocks for module in block.modules()}


def _matching(candidates: Layers, patterns: list[str]) -> Layers:
    matched = set()
    for pattern in patterns:
        names = _names_matching(candidates, pattern)
        if not names:
            raise ValueError(
                f"The pattern {pattern!r} matches no linear or convolutional layer that adapters may go in. "
                f"The last of those are {listed(list(candidates)[-6:])}."
            )
        matched.update(names)
    return {name: layer for name, layer in candidates.items() if name in matched}


def _names_matching(layers: Layers, pattern: str) -> list[str]:
    """A pattern matches whole parts of a dotted name, anywhere in it."""
    return [name for name in layers if fnmatchcase(f".{name}.", f"*.{pattern}.*")]


def _obstacles(candidates: Layers, base: nn.Module) -> dict[str, str]:
    """The layers in which adding B A to the outputs is not the same as adding it to the weight, with the reasons."""
    uses = Counter(id(weight) for module in base.modules() for weight in module.parameters(recurse=False))
    obstacles = {}
    for name, layer in candidates.items():
        if isinstance(layer, nn.modules.linear.NonDynamicallyQuantizableLinear):
            obstacles[name] = "MultiheadAttention never calls it"
        elif not _has_plain_forward(layer):
            obstacles[name] = f"a {type(layer).__name__}"
        elif isinstance(layer, _CONVOLUTIONS) and layer.groups > 1:
            obstacles[name] = "a grouped convolution"
        elif uses[id(_weight(layer))] != 1:
            obstacles[name] = "its weight is tied or computed"
    return obstacles


def _has_plain_forward(layer: nn.Module) -> bool:
    """Whether its `forward` is known to be a product with its weight, or a convolution, and nothing more."""
    forward = type(layer).forward
    if any(forward is cls.forward for cls in (nn.Linear, *_CONVOLUTIONS)):
        return True
    return forward.__qualname__ == "FalconLinear.forward" or is_transposed(layer)


def _report_obstacles(obstacles: dict[str, str], candidates: Layers, patterns: list[str]) -> None:
    """Refuse a choice, or a pattern, that leaves nothing to adapt. Otherwise name the layers that are left out."""
    reasons = {name: f"{name} ({reason})" for name, reason in obstacles.items()}
    all_reasons = listed(reasons.values())
    if len(obstacles) == len(candidates):
        raise ValueError(f"There is no layer that LoRA can adapt; those that it cannot: {all_reasons}. Choose others.")
    for pattern in patterns:
        names = _names_matching(candidates, pattern)
        if all(name in obstacles for name in names):
            causes = listed(reasons[name] for name in names)
            raise ValueError(f"The pattern {pattern!r} matches only what LoRA cannot adapt: {causes}. Leave it out.")
    if obstacles:
        warnings.warn(f"LoRA cannot adapt these layers, and leaves them frozen: {all_reasons}.", stacklevel=1)
