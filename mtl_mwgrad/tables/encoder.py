"""From a table's columns to a trunk's input."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.checkpoints.encoder_state import FittedState
from mtl_mwgrad.checks import listed
from mtl_mwgrad.data.encoder import AdaptingData, InputEncoder
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.files import TABLE_SUFFIXES
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.pretrained.joint_backbone import input_keys
from mtl_mwgrad.step.gradients import without_autocast
from mtl_mwgrad.tables import targets
from mtl_mwgrad.tables.columns.column import CategorySlot, NumberSlot, TargetColumn
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.encoding import encoded_inputs
from mtl_mwgrad.tables.schema import Schema, is_read
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from mtl_mwgrad.tables.streaming import Inputs, StreamedInputs, cells_of, joined

log = logging.getLogger(__name__)

#: A number is far outside training's if it is beyond their range by this share of that range.
FAR = 0.25
#: Scaled numbers are squeezed smoothly into ±BOUND, so that a gross outlier cannot dominate a batch.
BOUND = 5.0
#: So many rows are predicted at a time.
BATCH_SIZE = 512
#: Rows with text or photos for a backbone take far more memory.
STREAMED_BATCH_SIZE = 64


class EncodedTable(AdaptingData):
    """What a `TableEncoder` asks of a table that its model meets, whether as a DataModule or through a bare loader."""

    def target_columns(self) -> tuple[TargetColumn, ...]:
        raise NotImplementedError

    def training_record(self, earlier: SplitRecord | None) -> SplitRecord | None:
        """The model's `earlier` record, once it has trained on this table too."""
        raise NotImplementedError

    def training_targets(self) -> dict[str, Tensor]:
        """The labels of the training rows, if they are at hand."""
        return {}


class TableEncoder(InputEncoder):
    """Turns a table's cells into the networks' inputs.

    `encode` makes numbers of the cells, and `forward`, which is part of the model, makes features of those. The
    encoder owns the model's `schema` and its record of the rows that it has seen. The state dict holds both.

    A `TableDataModule` gives its own as `data.encoder`. A new one knows no columns, and passes its inputs on unchanged.
    """

    schema: Schema
    split_record: SplitRecord | None
    #: Per number, what is subtracted from it and what it is then divided by.
    centre: Tensor
    scale: Tensor
    #: The places of the numbers that get a feature for "missing".
    flagged_at: Tensor
    #: (2, n): per one-hot feature, its place among the cells and its category's index.
    slots: Tensor
    #: (numbers + 1, components): from the scaled numbers to their principal components, if the schema has those.
    projection: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.split_record = None
        self.use_schema(Schema())

    @classmethod
    def of(cls, schema: Schema) -> TableEncoder:
        """An encoder of the schema's columns."""
        encoder = cls()
        encoder.use_schema(schema)
        return encoder

    def use_schema(self, schema: Schema) -> None:
        """Read tables by this schema from now on."""
        self.schema = schema
        photos = schema.pixel_column
        #: If the only input is a column of photos without a pretrained encoder, this reads and scales them.
        self.images: ImageEncoder | None = None if photos is None else photos.image_encoder()
        with_slots = [column.name for column, _ in schema.slots]
        #: The table's columns that the model reads.
        self.columns = list(dict.fromkeys([*with_slots, *(column.name for column in schema.inputs)]))
        numbers = [slot for _, slot in schema.slots if isinstance(slot, NumberSlot)]
        categories = [slot for _, slot in schema.slots if isinstance(slot, CategorySlot)]
        self.numeric = {slot.name: [slot.centre, slot.scale] for slot in numbers}
        self.categorical = {slot.name: list(slot.categories) for slot in categories}
        self.flagged = [slot.name for slot in numbers if slot.flagged]

        one_hot = []
        for place, slot in enumerate(categories, len(numbers)):
            one_hot += [(place, index) for index in range(len(slot.categories))]
        dtype = torch.get_default_dtype()
        buffers = {
            "centre": torch.tensor([slot.centre for slot in numbers], dtype=dtype),
            "scale": torch.tensor([slot.scale for slot in numbers], dtype=dtype),
            "flagged_at": torch.tensor([place for place, slot in enumerate(numbers) if slot.flagged], dtype=torch.long),
            "slots": torch.tensor(one_hot, dtype=torch.long).view(-1, 2).T.contiguous(),
            "projection": None if schema.components is None else schema.components.tensor.to(dtype),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    # Saving, loading, and meeting a table

    @property
    def is_blank(self) -> bool:
        return not self.schema.inputs

    def fitted_state(self) -> FittedState:
        schema = None if self.is_blank else self.schema.to_plain()
        split = None if self.split_record is None else self.split_record.to_plain()
        return FittedState(TableEncoder.__name__, {"schema": schema, "split": split})

    def load_fitted_state(self, fitted: FittedState | None, ensemble: Ensemble) -> None:
        """Weights that come without a schema leave the present one, but they have seen none of its rows."""
        schema, self.split_record = schema_and_record(fitted)
        if schema is not None:
            self.use_schema(schema)
            targets.name_classes(ensemble.tasks, schema)

    def meet(self, data: object, ensemble: Ensemble) -> None:
        """The schema takes the table's targets, and keeps its own for the tasks that the table lacks."""
        if not isinstance(data, EncodedTable):
            return
        of_table = {column.name: column for column in data.target_columns()}
        columns = {column.name: column for column in self.schema.targets} | of_table
        names = dict.fromkeys([*ensemble.tasks, *of_table])
        schema = self.schema.with_targets(columns[name] for name in names if name in columns)
        self.schema = schema.following(ensemble.tasks)
        targets.name_classes(ensemble.tasks, self.schema)

    def begin_fit(self, data: object, ensemble: Ensemble, is_resumed: bool) -> None:
        if not isinstance(data, EncodedTable):
            return
        if self.split_record is not None and not is_resumed:
            targets.require_within_minimum(ensemble.tasks, data.training_targets())
        self.split_record = data.training_record(self.split_record)

    # From encoded cells to features

    @property
    def number_features(self) -> int:
        """The number of leading features that are numbers, or their components."""
        return len(self.numeric) if self.projection is None else self.projection.shape[1]

    @property
    def cell_features(self) -> int:
        """The number of features that the slots become."""
        return self.number_features + len(self.flagged) + self.slots.shape[1]

    @property
    def trunk_arguments(self) -> dict[str, int]:
        if self.images is not None:
            return self.images.trunk_arguments
        if self.is_blank or self.schema.finetuned:
            return {}
        return {"in_features": self.cell_features}

    def example(self, count: int) -> Inputs | None:
        if self.images is not None:
            return self.images.example(count)
        if self.is_blank:
            return None
        cells = torch.zeros(count, len(self.schema.slots))
        columns = self.schema.finetuned
        return joined(columns, cells, [column.example(count) for column in columns]) if columns else cells

    def input_description(self) -> dict[str, Any]:
        """What an exported model takes. A column such as a date stands there as the values that are derived from it."""
        if self.images is not None:
            return self.images.input_description()
        # An id's witnesses and counts tell of the training rows, and serve only further training.
        inputs = tuple(replace(c, witnesses=None, counts=None) if isinstance(c, Id) else c for c in self.schema.inputs)
        schema = replace(self.schema, inputs=inputs).to_plain()
        description = {
            "columns": [slot.name for _, slot in self.schema.slots],
            "categories": self.categorical,
            "schema": json.loads(json.dumps(schema, default=Tensor.tolist)),
        }
        pretrained = (*self.schema.embedded, *self.schema.finetuned)
        if pretrained:
            description["prepared"] = [column.input_description() for column in pretrained]
        return description

    def forward(self, inputs: Inputs) -> Inputs:
        """Text and photos that the model's backbone reads pass unchanged."""
        if self.images is not None:
            return self.images(inputs)
        if not self.schema.slots:
            return inputs
        if isinstance(inputs, Tensor):
            return inputs if self.schema.finetuned else self._features(inputs)
        return {key: self._features(value) if key == "cells" else value for key, value in inputs.items()}

    def scaled(self, cells: Tensor) -> Tensor:
        """The numbers among the `cells`, centred and scaled. A missing one is 0, the training median."""
        numbers = cells[:, : len(self.numeric)].to(self.centre.dtype)
        return ((numbers - self.centre) / self.scale).nan_to_num(0).clamp(-1e6, 1e6)

    def _features(self, cells: Tensor) -> Tensor:
        """`cells` (B, slots) holds the numbers, then each category's index, and NaN where either is unknown."""
        dtype = self.centre.dtype
        features = []
        # Parts without columns are left out: they cost time, and exporters stumble over empty tensors.
        if self.numeric:
            scaled = self.scaled(cells)
            if self.projection is not None:
                with without_autocast(cells.device):  # the faint components are small differences of large numbers
                    scaled = torch.addmm(self.projection[-1], scaled, self.projection[:-1])
            features.append(scaled / (1 + (scaled / BOUND).square()).sqrt())
        if self.flagged:
            features.append(cells.index_select(1, self.flagged_at).isnan().to(dtype))
        if self.categorical:
            features.append((cells.index_select(1, self.slots[0]) == self.slots[1]).to(dtype))
        return torch.cat(features, 1)

    # From raw inputs to encoded cells

    def encode(self, raw: Any) -> Any:
        """What `forward` takes, from a file's path, a table in memory, a dict of columns or a list of rows.

        A model of one column of text or photos also takes that column's cells alone. With a fine-tuned encoder the
        result is `StreamedInputs`, whose `to(device)` reads the photos.
        """
        if self.images is not None:
            return self.images.encode(self.schema.pixel_sources(raw))
        if self.is_blank or (self.schema.finetuned and self._is_for_the_backbone(raw)):
            return raw
        if isinstance(raw, np.ndarray) and raw.dtype.kind in "biuf" and self._takes_arrays():
            raw = torch.tensor(raw.astype(np.float32))
        if isinstance(raw, Tensor):
            if raw.shape[1:] != (len(self.schema.slots),):
                columns = listed(self.columns)
                raise ValueError(f"Pass a DataFrame with the columns {columns}, not shape {tuple(raw.shape)}.")
            return raw
        inputs = self.encoded_quietly(raw)
        self.warn_of_far_values(self.is_far(inputs).sum(0))
        return inputs

    def encoded_quietly(self, raw: Any) -> Tensor | StreamedInputs:
        """As `encode` for a table, but without a warning about values far outside training's."""
        table = self._as_table(raw)
        if is_read(table):
            return encoded_inputs(self.schema, [table])
        source = self.schema.open(table).keep(self.columns)
        return encoded_inputs(self.schema, source.pieces("Encoding", self.schema.row_size))

    def batches(self, encoded: Any) -> Iterable[Any]:
        if self.images is not None or self.is_blank or not isinstance(encoded, Tensor | StreamedInputs):
            return [encoded]
        size = STREAMED_BATCH_SIZE if self.schema.finetuned else BATCH_SIZE
        return (encoded[start : start + size] for start in range(0, len(encoded) or 1, size))

    def _is_for_the_backbone(self, raw: object) -> bool:
        """Whether `raw` is encoded already, as a loader's batch is."""
        if isinstance(raw, Mapping):
            keys = input_keys([column.kind for column in self.schema.finetuned])
            return all(isinstance(raw.get(key), Tensor) for key in keys)
        return isinstance(raw, Tensor | StreamedInputs)

    def _takes_arrays(self) -> bool:
        """Only plain numbers are the same as cells and as a loader's rows. Columns named 0, 1, … are found by name."""
        return all(type(column) is Number and not column.name.isdigit() for column in self.schema.inputs)

    def _as_table(self, raw: Any) -> Any:
        """Bare texts, paths or PIL images become a column, if the model reads no other."""
        if len(self.schema.inputs) != 1 or not self.schema.pretrained:
            return raw
        if isinstance(raw, Image.Image) or (isinstance(raw, str | os.PathLike) and not _names_a_table(raw)):
            raw = [raw]
        is_column = isinstance(raw, list | tuple) or getattr(raw, "ndim", None) == 1  # an array or a Series
        if not is_column or any(isinstance(cell, Mapping) for cell in raw):
            return raw
        return {self.columns[0]: np.fromiter(raw, object, len(raw))}

    # Values far outside training's

    def is_far(self, inputs: Tensor | StreamedInputs) -> Tensor:
        """(rows, numbers): which of the numbers that `encode` gave are far outside what training saw."""
        low, high = torch.from_numpy(self.schema.seen_ranges).float()
        margin = FAR * (high - low)
        numbers = cells_of(inputs)[:, : len(low)].cpu().float()
        return (numbers < low - margin) | (numbers > high + margin)

    def far_outside(self, inputs: Tensor | StreamedInputs) -> list[list[str]]:
        """For each row of what `encode` gave, the columns whose values are far outside what training saw."""
        names: list[list[str]] = [[] for _ in range(len(inputs))]
        for row, place in self.is_far(inputs).nonzero().tolist():
            column, _ = self.schema.slots[place]
            if column.name not in names[row]:
                names[row].append(column.name)
        return names

    def warn_of_far_values(self, counts: Tensor) -> None:
        """`counts` has the number of such values for each of the model's numbers."""
        notes = []
        for place in counts.nonzero().flatten().tolist():
            count = int(counts[place])
            column, slot = self.schema.slots[place]
            if isinstance(slot, NumberSlot) and slot.seen:
                notes.append(f"{count:,} in {column.name} (trained on {slot.seen[0]:.4g} to {slot.seen[1]:.4g})")
        if notes:
            log.warning(
                "Some inputs are far outside what training saw, so their rows' predictions and intervals are not to "
                "be trusted: %s.",
                listed(notes, 3),
            )


def schema_and_record(fitted: FittedState | None) -> tuple[Schema | None, SplitRecord | None]:
    """What a `TableEncoder` has stored, if `fitted` is from one."""
    if fitted is None or fitted.encoder != TableEncoder.__name__:
        return None, None
    schema = fitted.values["schema"]
    split = fitted.values["split"]
    return (
        None if schema is None else Schema.from_plain(schema),
        None if split is None else SplitRecord.from_plain(split),
    )


def fitted_encoder_of(ensemble: Ensemble) -> TableEncoder | None:
    """The model's encoder, if it has a table's schema."""
    encoder = ensemble.encoder
    return encoder if isinstance(encoder, TableEncoder) and not encoder.is_blank else None


def split_record_of(ensemble: Ensemble) -> SplitRecord | None:
    return ensemble.encoder.split_record if isinstance(ensemble.encoder, TableEncoder) else None


def first_encoder(schema: Schema, ensemble: Ensemble) -> TableEncoder:
    """The encoder for a model that has no schema yet, and now meets a table with this one."""
    statistics = ensemble.pixel_statistics()
    if schema.pixel_column is not None and statistics and ensemble.encoder is None:
        schema = schema.standardised_as(*statistics)
    encoder = ensemble.encoder if isinstance(ensemble.encoder, TableEncoder) else TableEncoder()
    encoder.use_schema(schema)
    return encoder


def _names_a_table(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(TABLE_SUFFIXES) and os.path.isfile(path)
