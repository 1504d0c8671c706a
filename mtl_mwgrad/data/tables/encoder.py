"""From a table's columns to a trunk's input."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import listed, require_extra

if TYPE_CHECKING:
    from mtl_mwgrad.data.reading.cells import Cells, Table

log = logging.getLogger(__name__)

#: Scaled numbers are squeezed smoothly into ±BOUND, so that a gross outlier cannot dominate a batch.
BOUND = 5.0


class TableEncoder(nn.Module):
    """`encode` turns cells into one number each; `forward`, which is part of the model, makes features of them.

    Args:
        numeric: Per numeric column, its centre and scale.
        categorical: Per categorical column, its categories.
        flagged: The numeric columns that get a feature for "missing".
        missing_values: The spellings of a missing value, if not the usual ones.
    """

    centre: Tensor
    scale: Tensor
    flagged_at: Tensor
    slots: Tensor  # (2, n): per one-hot feature, its column and its code

    def __init__(
        self,
        numeric: dict[str, list[float]],
        categorical: dict[str, list[str]],
        flagged: list[str],
        missing_values: list[str] | None = None,
    ) -> None:
        super().__init__()
        self.numeric, self.categorical, self.flagged = numeric, categorical, flagged
        self.missing_values = missing_values
        self.columns = [*numeric, *categorical]
        places = {name: place for place, name in enumerate(self.columns)}
        slots = [(places[name], code) for name, own in categorical.items() for code in range(len(own))]
        buffers = {
            "centre": torch.tensor([centre for centre, _ in numeric.values()]),
            "scale": torch.tensor([scale for _, scale in numeric.values()]),
            "flagged_at": torch.tensor([places[name] for name in flagged], dtype=torch.long),
            "slots": torch.tensor(slots, dtype=torch.long).view(-1, 2).T.contiguous(),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    @property
    def trunk_arguments(self) -> dict[str, int]:
        return {"in_features": len(self.numeric) + len(self.flagged) + self.slots.shape[1]}

    def example(self, count: int) -> Tensor:
        return torch.zeros(count, len(self.columns))

    def input_description(self) -> dict[str, Any]:
        return {"columns": self.columns, "categories": self.categorical}

    def forward(self, cells: Tensor) -> Tensor:
        """`cells` (B, columns) holds the numbers, then each category's index, and NaN where either is unknown."""
        dtype, features = self.centre.dtype, []
        # Parts without columns are left out: they cost time, and exporters stumble over empty tensors.
        if self.numeric:
            scaled = (cells[:, : len(self.numeric)].to(dtype) - self.centre) / self.scale
            scaled = scaled.nan_to_num(0).clamp(-1e6, 1e6)  # 0 is the training median
            features.append(scaled / (1 + (scaled / BOUND).square()).sqrt())
        if self.flagged:
            features.append(cells.index_select(1, self.flagged_at).isnan().to(dtype))
        if self.categorical:
            features.append((cells.index_select(1, self.slots[0]) == self.slots[1]).to(dtype))
        return torch.cat(features, 1)

    def encode(self, raw: Any) -> Tensor:
        """What `forward` takes, from a file, a DataFrame, a dict of columns, or a list of dicts."""
        if isinstance(raw, Tensor):
            if raw.shape[1:] != (len(self.columns),):
                columns = listed(self.columns)
                raise ValueError(f"Pass a DataFrame with the columns {columns}, not shape {tuple(raw.shape)}.")
            return raw
        table = self._as_table(raw)
        table.header.require(self.columns)
        encoded, unseen = np.empty((len(table), len(self.columns)), np.float32), []
        for place, name in enumerate(self.columns):
            if name in self.numeric:
                with np.errstate(over="ignore"):  # `forward` bounds what float32 cannot hold
                    encoded[:, place] = table.numbers(name)
                continue
            cells = table.categories(name)
            encoded[:, place] = codes = category_codes(cells, self.categorical[name])
            if (rows := np.isnan(codes) & ~cells.missing).any():
                unseen.append(f"{rows.sum():,} in {name} (such as {cells.distinct(rows)[0]!r})")
        if unseen:
            log.warning("Cells of unseen categories count as missing: %s.", listed(unseen, 3))
        return torch.from_numpy(encoded)

    def _as_table(self, raw: Any) -> "Table":
        require_extra("tables", "pandas")
        import pandas as pd

        from mtl_mwgrad.data.reading.cells import Table
        from mtl_mwgrad.data.reading.opening import read_table

        if isinstance(raw, Table):
            return raw
        if isinstance(raw, str | os.PathLike):
            return read_table(Path(raw), self.columns, missing_values=self.missing_values)
        one_row = isinstance(raw, Mapping) and not any(map(pd.api.types.is_list_like, raw.values()))
        return Table.from_frame(pd.DataFrame([raw] if one_row else raw), missing_values=self.missing_values)


def category_codes(cells: "Cells", known: list[str]) -> np.ndarray:
    """Each cell's index in `known`, or NaN. Letter case matters only where it tells two categories apart."""
    exact = {name: code for code, name in enumerate(known)}
    folded: dict[str, float] = {}
    for name, code in exact.items():
        folded[name.casefold()] = np.nan if name.casefold() in folded else code
    return cells.spread([exact.get(word, folded.get(word.casefold(), np.nan)) for word in cells.words], np.nan)
