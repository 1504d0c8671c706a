"""For a table's loader that reaches a model without its DataModule. Its rows are already encoded and split."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from mtl_mwgrad.data.encoder import RowOrigin
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.columns.column import TargetColumn
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.mask import MaskTarget
from mtl_mwgrad.tables.columns.multilabel import MultiLabelTarget
from mtl_mwgrad.tables.encoder import EncodedTable, TableEncoder, first_encoder, fitted_encoder_of, split_record_of
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TRAIN, UNKNOWN, SplitRule
from mtl_mwgrad.tables.splits.split_record import SplitRecord

#: The fields of columns that only tell the encoder how to scale, and so leave a loader's rows as they are.
_SCALING = {"centre", "scale", "centres", "scales", "flagged", "seen", "decimal", "decimal_varies"}


@dataclass(frozen=True, eq=False)
class LoaderOrigin(RowOrigin, EncodedTable):
    """Stands in for the table.

    Args:
        keys: Of all the table's rows.
        parts: The table's own split by its `rule`, if it has one.
        split: The name of the loader's rows: train, val, test or all.
        chosen: The loader's rows, as a mask over the table's.
        checked: The records that the table has held these rows against already.
    """

    schema: Schema
    keys: RowKeys
    rule: SplitRule
    parts: np.ndarray | None
    split: str
    chosen: np.ndarray
    checked: Sequence[SplitRecord | None]

    def encoder_for(self, ensemble: Ensemble) -> TableEncoder:
        """The rows cannot be encoded again, so they are refused if the model would have encoded them otherwise."""
        encoder = fitted_encoder_of(ensemble)
        wanted = self.schema if encoder is None else encoder.schema.with_targets(self.schema.targets)
        of_model = _encodings(wanted.following(ensemble.tasks))
        of_loader = _encodings(self.schema)
        for name in of_model | of_loader:
            if of_model.get(name) != of_loader.get(name):
                raise ValueError(
                    f"This loader encodes the column {name!r} otherwise than the model, since its table has not met "
                    "the model. Give the Trainer the TableDataModule, or call data.encoder_for(model.ensemble) before "
                    "you make the loader."
                )
        return first_encoder(self.schema, ensemble) if encoder is None else encoder

    def subset(self, places: np.ndarray) -> "LoaderOrigin":
        chosen = np.zeros_like(self.chosen)
        chosen[np.flatnonzero(self.chosen)[places]] = True
        return replace(self, chosen=chosen)

    def require_untrained(self, ensemble: Ensemble) -> None:
        """A loader's rows are settled, so none can be left out."""
        seen = split_record_of(ensemble)
        if seen is None or seen in self.checked:
            return
        seen = self._converted(seen)
        trained = seen.is_trained_on(self.keys, self.chosen).sum()
        if trained:
            raise ValueError(
                f"The model has trained on {trained:,} of this loader's {self.chosen.sum():,} rows, or on their like, "
                "so they are no test. Give the Trainer the TableDataModule, or call data.encoder_for(model.ensemble) "
                "before test_dataloader() or all_dataloader(), which then leave them out."
            )
        seen.warn_of_blind_spot(self.keys, self.chosen, "loader's rows")

    def target_columns(self) -> tuple[TargetColumn, ...]:
        return self.schema.targets

    def training_record(self, earlier: SplitRecord | None) -> SplitRecord | None:
        """The loader's rows are trained on, whichever part of the table they are."""
        if self.parts is None:
            return earlier
        # The user's own split of all rows stands, unless the effects of ids have seen the table's training labels.
        is_users_split = self.split == "all" and not any(isinstance(column, Id) for column in self.schema.inputs)
        parts = np.where(self.chosen, TRAIN, UNKNOWN if is_users_split else self.parts)
        if earlier is not None:
            earlier = self._converted(earlier)
        return SplitRecord.of(self.rule, self.keys, parts, self.schema, earlier)

    def _converted(self, record: SplitRecord) -> SplitRecord:
        if record.unconverted is None:
            return record
        from mtl_mwgrad.checkpoints.formats import old_splits  # it imports this layer, and needs pandas

        return old_splits.with_hashed_rows_listed(record, self.rule, self.keys, self.schema)


def _encodings(schema: Schema) -> dict[str, object]:
    """Per column, all that decides its place and its values in a batch."""
    encodings: dict[str, object] = {}
    for target in schema.targets:
        if isinstance(target, ClassTarget | MultiLabelTarget | MaskTarget):
            encodings[target.name] = target.classes
    for place, column in enumerate(schema.inputs):
        values = [getattr(column, field.name) for field in fields(column) if field.name not in _SCALING]
        encodings[column.name] = [place, *values]
    return encodings
