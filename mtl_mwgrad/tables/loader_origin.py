"""For a table's loader that reaches a model without its DataModule. Its rows are already encoded and split."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from torch import nn

from mtl_mwgrad.data.encoder import RowOrigin
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.encoder import first_encoder, owned_by, split_record_of
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.record import Split, SplitRecord, UnrecordedSplit, warn_of_seen_rows
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, UNKNOWN

#: The fields of columns that only tell the encoder how to scale, and so leave a loader's rows as they are.
_SCALING = {"centre", "scale", "centres", "scales", "mean", "std", "flagged", "seen", "decimal", "decimal_varies"}


@dataclass(frozen=True, eq=False)
class LoaderOrigin(RowOrigin):
    """Stands in for the table.

    Args:
        parts, record: The table's own split, if it has one.
        split, chosen: The name of the loader's rows, and a mask of them over the table's.
        checked: The records that the table has held these rows against already.
    """

    schema: Schema
    keys: RowKeys
    parts: np.ndarray | None
    record: SplitRecord | None
    split: str
    chosen: np.ndarray
    checked: Sequence[Split | None]

    def encoder_for(self, ensemble: Ensemble) -> nn.Module | None:
        known = owned_by(ensemble.encoder)
        wanted = (known.schema if known else self.schema).with_targets(self.schema.targets).following(ensemble.tasks)
        then, now = _cells(wanted), _cells(self.schema)
        if differing := [name for name in then | now if then.get(name) != now.get(name)]:
            raise ValueError(
                f"This loader encodes the column {differing[0]!r} otherwise than the model, since its table has not "
                "met the model. Give the Trainer the TableDataModule, or call data.encoder_for(model.ensemble) before "
                "you make the loader."
            )
        return first_encoder(self.schema, ensemble) if known is None else ensemble.encoder

    def subset(self, places: np.ndarray) -> "LoaderOrigin":
        """For a loader that reads only the rows at these `places` of the data set."""
        chosen = np.zeros_like(self.chosen)
        chosen[np.flatnonzero(self.chosen)[places]] = True
        return replace(self, chosen=chosen)

    def require_untrained(self, ensemble: Ensemble) -> None:
        """Before a test. A loader's rows are settled, so none can be left out."""
        seen = split_record_of(ensemble)
        if seen is None or seen in self.checked:
            return
        if isinstance(seen, SplitRecord) and (count := seen.is_trained_on(self.keys, self.chosen).sum()):
            raise ValueError(
                f"The model has trained on {count:,} of this loader's {self.chosen.sum():,} rows, or on their like, "
                "so they are no test. Give the Trainer the TableDataModule, or call data.encoder_for(model.ensemble) "
                "before test_dataloader() or all_dataloader(), which then leave them out."
            )
        warn_of_seen_rows(seen, self.keys, self.chosen, "loader's rows")

    def training_record(self, earlier: Split | None) -> Split | None:
        """The loader's rows are trained on, whichever part of the table they are."""
        if self.record is None or self.parts is None:
            return earlier
        parts = np.where(self.chosen, TRAIN, self.parts)
        # The user's own split of all rows stands, unless the effects of ids have seen the table's training labels.
        if self.split == "all" and not any(isinstance(column, Id) for column in self.schema.inputs):
            parts = np.where(self.chosen, TRAIN, UNKNOWN)
        before = replace(self.record, is_whole=False) if isinstance(earlier, UnrecordedSplit) else earlier
        return SplitRecord.of(self.record.rule, self.keys, parts, self.schema, before)

    def training_targets(self) -> dict[str, Any]:
        return {}


def _cells(schema: Schema) -> dict[str, Any]:
    """Per column, all that decides its place and its values in a batch."""
    return {column.name: getattr(column, "classes", None) for column in schema.targets} | {
        column.name: [place, *(getattr(column, f.name) for f in fields(column) if f.name not in _SCALING)]
        for place, column in enumerate(schema.inputs)
    }
