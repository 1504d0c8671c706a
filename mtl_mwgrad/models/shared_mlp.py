"""The trunk for tables: an MLP whose particles share their weight matrices."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import only_reads_tensors
from mtl_mwgrad.models.mlp import layer_inputs

#: Each embedded number passes through this many cosines.
WAVES = 16
#: A number's cosines are mixed down to this many features.
EMBEDDING_DIM = 3


class SharedMLP(nn.Module):
    """A trunk for tables, in which each particle has only its own scales and biases around matrices that all share.

    That is BatchEnsemble (Wen et al., 2020), initialised as in TabM (Gorishniy et al., 2025). A first linear layer is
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
        self.constructor_keywords = {
            "in_features": in_features,
            "feature_dim": feature_dim,
            "depth": depth,
            "dropout": dropout,
            "input_dropout": input_dropout,
            "embedded": embedded,
            "input_scales": input_scales,
        }
        self.feature_dim = feature_dim
        self.layers = nn.Sequential(nn.Flatten(), nn.Dropout(input_dropout))
        if embedded:
            self.layers.append(PeriodicEmbedding(embedded))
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

    @only_reads_tensors
    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


class PartlyCommon(nn.Module):
    """A layer of which some parameters are the same for all particles, once the particles are `Stacked`."""

    #: The names of those parameters.
    common_parameters: tuple[str, ...]


class PeriodicEmbedding(PartlyCommon):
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
        numbers = inputs[:, : self.count].T[..., None]  # (count, B, 1)
        shape = (self.count, 1, WAVES)
        waves = (numbers * self.frequencies.view(shape) + self.phases.view(shape)).cos()
        embeddings = waves @ self.mixing.view(self.count, WAVES, -1)  # (count, B, EMBEDDING_DIM)
        return torch.cat([inputs, embeddings.transpose(0, 1).flatten(1)], 1)


class FixedScales(nn.Module):
    """Multiplies each input by a factor that is not trained."""

    scales: Tensor

    def __init__(self, scales: Tensor) -> None:
        super().__init__()
        self.register_buffer("scales", scales)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs * self.scales


class CommonLinear(nn.Linear, PartlyCommon):
    """A linear layer that all particles share."""

    common_parameters = ("weight", "bias")


class ScaledLinear(PartlyCommon):
    """Computes W (r ⊙ x) ⊙ s + b. The particles share W, and each has its own scales r and s, and its own bias b."""

    common_parameters = ("weight",)

    def __init__(self, size: int, random_signs: bool) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(size, size).uniform_(-1, 1) / size**0.5)
        self.input_scale = nn.Parameter(2.0 * torch.randint(2, (size,)) - 1 if random_signs else torch.ones(size))
        self.output_scale = nn.Parameter(torch.ones(size))
        self.bias = nn.Parameter(torch.zeros(size))

    def forward(self, inputs: Tensor) -> Tensor:
        return (F.linear(inputs * self.input_scale, self.weight) * self.output_scale).add_(self.bias)
