"""The plain trunk for flat inputs. Its particles run stacked."""

from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import only_reads_tensors


class MLP(nn.Module):
    """A trunk of dense layers with SiLU, for flat inputs.

    Args:
        in_features: Size of an input. A backbone supplies it, and on the command line so does a table.
        feature_dim: Units in each layer.
        depth: Number of layers.
        dropout: Dropout probability after each layer.
        batch_norm: Put a BatchNorm before each SiLU. The particles then run in a loop.
    """

    def __init__(
        self,
        in_features: int | None = None,
        feature_dim: int = 128,
        depth: int = 3,
        dropout: float = 0.0,
        batch_norm: bool = False,
    ) -> None:
        super().__init__()
        self.constructor_keywords = {
            "in_features": in_features,
            "feature_dim": feature_dim,
            "depth": depth,
            "dropout": dropout,
            "batch_norm": batch_norm,
        }
        self.feature_dim = feature_dim
        self.layers = nn.Sequential(nn.Flatten())
        for size in layer_inputs(type(self), in_features, feature_dim, depth):
            self.layers.append(nn.Linear(size, feature_dim, bias=not batch_norm))
            if batch_norm:
                self.layers.append(nn.BatchNorm1d(feature_dim))
            self.layers.extend([nn.SiLU(), nn.Dropout(dropout)])

    @only_reads_tensors
    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


def layer_inputs(kind: type, in_features: int | None, feature_dim: int, depth: int) -> list[int]:
    """The size of each layer's inputs, for a trunk of the class `kind`. The arguments are checked first."""
    if in_features is None:
        name = kind.__name__
        raise ValueError(f"{name} needs in_features, the size of one input: pass partial({name}, in_features=…).")
    require_count(in_features=in_features, feature_dim=feature_dim, depth=depth)
    return [in_features] + [feature_dim] * (depth - 1)
