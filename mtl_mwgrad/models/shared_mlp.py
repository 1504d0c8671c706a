"""The trunk for tables: an MLP whose particles share their weight matrices."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.models.mlp import layer_inputs
from mtl_mwgrad.shipped import shipped

#: Each embedded number passes through this many cosines, which are then mixed down to a few features.
WAVES, EMBEDDING_DIM = 16, 3


@shipped
class SharedMLP(nn.Module):
    """Each particle has only its own scales and biases around matrices that all share.

    That is BatchEnsemble (Wen et al., 2020), started as in TabM (Gorishniy et al., 2025). A first linear layer is
    wholly shared, so wide inputs cost no more for more particles.

    Args:
        in_features: Size of an input. A backbone supplies it, and on the command line so does a table.
        feature_dim: Units in each layer.
        depth: Number of layers after the first.
        dropout: Dropout probability after each of those.
        input_dropout: Dropout probability of the inputs.
        embedded: How many of the leading inputs also get a periodic embedding, which suits sharp, clean functions.
        input_scales: A fixed factor for each input and its embedding. Small factors keep useless inputs quiet.
    """

    def __init__(
        self,
        in_features: int | None = None,
        feature_dim: int = 128,
        depth: int = 3,
        dropout: float = 0.0,
        input_dropout: float = 0.0,
        embedded: int = 0,
        input_scales: list[float] | None = None,
    ) -> None:
        super().__init__()
        size = layer_inputs(type(self), in_features, feature_dim, depth)[0]
        require_count(0, embedded=embedded)
        if embedded > size:
            raise ValueError(f"embedded must be at most in_features, {size}, not {embedded}.")
        self.feature_dim = feature_dim
        self.layers = nn.Sequential(nn.Flatten(), nn.Dropout(input_dropout))
        self.layers.extend([PeriodicEmbedding(embedded)] if embedded else [])
        if input_scales is not None:
            scales = torch.tensor(input_scales, dtype=torch.get_default_dtype())
            if scales.shape != (size,) or not scales.isfinite().all():
                raise ValueError(
                    f"input_scales must hold a finite number for each of the {size} inputs, and has {scales.numel()}. "
                    "If the table has changed, set it to null."
                )
            self.layers.append(FixedScales(torch.cat([scales, scales[:embedded].repeat_interleave(EMBEDDING_DIM)])))
        self.layers.append(CommonLinear(size + EMBEDDING_DIM * embedded, feature_dim))
        for index in range(depth):
            self.layers.extend([ScaledLinear(feature_dim, random_signs=index == 0), nn.SiLU(), nn.Dropout(dropout)])

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


class PeriodicEmbedding(nn.Module):
    """Appends features of each of the first `count` inputs (Gorishniy et al., 2022). The particles share all of it."""

    common_parameters = ("frequencies", "phases", "mixing")

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        # Flat, so that Muon does not take them for weight matrices.
        self.frequencies = nn.Parameter(math.pi * torch.randn(count * WAVES))
        self.phases = nn.Parameter(torch.empty(count * WAVES).uniform_(-math.pi, math.pi))
        self.mixing = nn.Parameter(torch.empty(count * WAVES * EMBEDDING_DIM).uniform_(-1, 1) / WAVES**0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        numbers, shape = inputs[:, : self.count].T[..., None], (self.count, 1, WAVES)
        waves = (numbers * self.frequencies.view(shape) + self.phases.view(shape)).cos()
        return torch.cat([inputs, (waves @ self.mixing.view(self.count, WAVES, -1)).transpose(0, 1).flatten(1)], 1)


class FixedScales(nn.Module):
    scales: Tensor

    def __init__(self, scales: Tensor) -> None:
        super().__init__()
        self.register_buffer("scales", scales)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs * self.scales


class CommonLinear(nn.Linear):
    common_parameters = ("weight", "bias")


class ScaledLinear(nn.Module):
    """W (r ⊙ x) ⊙ s + b. The particles share W."""

    common_parameters = ("weight",)

    def __init__(self, size: int, random_signs: bool) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(size, size).uniform_(-1, 1) / size**0.5)
        self.input_scale = nn.Parameter(2.0 * torch.randint(2, (size,)) - 1 if random_signs else torch.ones(size))
        self.output_scale, self.bias = nn.Parameter(torch.ones(size)), nn.Parameter(torch.zeros(size))

    def forward(self, inputs: Tensor) -> Tensor:
        return (F.linear(inputs * self.input_scale, self.weight) * self.output_scale).add_(self.bias)
