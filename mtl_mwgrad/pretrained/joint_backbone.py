"""The backbone for a table in which text or photos that are fine-tuned stand beside other columns."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from mtl_mwgrad.copies import only_reads_tensors
from mtl_mwgrad.models.factories import feature_dim_of
from mtl_mwgrad.models.library_names import LibraryWrapper, library_names
from mtl_mwgrad.pickled_names import PicklesByPublicName


class JointBackbone(PicklesByPublicName, LibraryWrapper):
    """Runs each column through the encoder for its kind, and joins the results to one vector (B, F).

    Its input is a dict: `cells` holds the features of the other columns, and `text_0`, `image_1` and so on the rest.

    Args:
        encoders: For each kind of column, its backbone. Columns of one kind share it.
        kinds: The kind of each fine-tuned column, in their order.
        cell_features: The size of `cells`, or 0 if there is no such entry.
    """

    def __init__(self, encoders: dict[str, nn.Module], kinds: list[str], cell_features: int = 0) -> None:
        super().__init__()
        self.encoders = nn.ModuleDict(encoders)
        self.kinds = list(kinds)
        self.cell_features = cell_features
        self.feature_dim = cell_features + sum(feature_dim_of(encoders[kind]) for kind in kinds)

    @only_reads_tensors
    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        parts = [inputs["cells"]] if self.cell_features else []
        for kind, key in zip(self.kinds, input_keys(self.kinds), strict=True):
            parts.append(self.encoders[kind](inputs[key]))
        return torch.cat(parts, 1)

    def library_names(self) -> dict[str, str]:
        """For each module's name here, its name in the network that its own encoder's library makes."""
        names = {}
        for kind, encoder in self.encoders.items():
            for name, original in library_names(encoder).items():
                names[f"encoders.{kind}.{name}"] = original
        return names


def input_keys(kinds: list[str]) -> list[str]:
    """The keys of the fine-tuned columns in a `JointBackbone`'s input."""
    return [f"{kind}_{place}" for place, kind in enumerate(kinds)]
