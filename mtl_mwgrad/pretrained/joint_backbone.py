"""The backbone for a table in which text or photos that are fine-tuned stand beside other columns."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from mtl_mwgrad.models.lora import library_names
from mtl_mwgrad.shipped import shipped


@shipped
class JointBackbone(nn.Module):
    """Runs each column through the encoder for its kind, and joins the results to one vector (B, F).

    Its input is a dict: `cells` holds the features of the other columns, and `text_0`, `image_1` and so on the rest.

    Args:
        encoders: Per kind of column, its backbone. Columns of one kind share it.
        kinds: The kind of each fine-tuned column, in their order.
        cell_features: The size of `cells`, or 0 if there is no such entry.
    """

    def __init__(self, encoders: dict[str, nn.Module], kinds: list[str], cell_features: int = 0) -> None:
        super().__init__()
        self.encoders, self.kinds, self.cell_features = nn.ModuleDict(encoders), list(kinds), cell_features
        self.feature_dim = cell_features + sum(vars(encoders[kind])["feature_dim"] for kind in kinds)

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        parts = [self.encoders[kind](inputs[key]) for kind, key in zip(self.kinds, input_keys(self.kinds), strict=True)]
        return torch.cat([inputs["cells"], *parts] if self.cell_features else parts, 1)

    def library_names(self) -> dict[str, str]:
        """Per module, its name in its own encoder's network."""
        return {
            f"encoders.{kind}.{name}": original
            for kind, encoder in self.encoders.items()
            for name, original in library_names(encoder).items()
        }


def input_keys(kinds: list[str]) -> list[str]:
    return [f"{kind}_{place}" for place, kind in enumerate(kinds)]
