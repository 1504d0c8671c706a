"""From a table's columns to a trunk's input."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.checkpoints import table_state
from mtl_mwgrad.checks import listed
from mtl_mwgrad.data.encoder import InputEncoder, use_encoder
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.files import TABLE_SUFFIXES
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.pretrained.joint_backbone import input_keys
from mtl_mwgrad.step.gradients import without_autocast
from mtl_mwgrad.tables import targets
from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.column import CategorySlot, NumberSlot
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.columns.photo import PhotoColumn
from mtl_mwgrad.tables.encoding import encoded_inputs
from mtl_mwgrad.tables.schema import Schema, is_read
from mtl_mwgrad.tables.splits.record import Split, split_from_plain, with_labels_of
from mtl_mwgrad.tables.streaming import Inputs, StreamedInputs, cells_of, joined

log = logging.getLogger(__name__)

#: A number is far outside training's if it is beyond their range by this share of that range.
FAR = 0.25
#: Scaled numbers are squeezed smoothly into ±BOUND, so that a gross outlier cannot dominate a batch.
BOUND = 5.0
#: So many rows are predicted at a time. Rows with text or photos for a backbone take far more memory.
BATCH_SIZE, STREAMED_BATCH_SIZE = 512, 64


class TableEncoder(InputEncoder):
    """`encode` turns cells into one number each; `forward`, which is part of the model, makes features of them.

    It owns the schema and the record of the split. A table gives its own as `data.encoder`. The arguments are for
    writing one by hand.

    Args:
        numeric: Per numeric column, its centre and scale.
        categorical: Per categorical column, its categories.
        flagged: The numeric columns that get a feature for "missing".
        missing_values: The spellings of a missing value, if not the usual ones.
    """

    centre: Tensor
    scale: Tensor
    flagged_at: Tensor
    projection: Tensor  # if the schema has components
    slots: Tensor  # (2, n): per one-hot feature, its place among the cells and its code
    schema: Schema
    #: The rows of tables that the model has seen.
    split_record: Split | None = None

    def __init__(
        self,
        numeric: dict[str, list[float]],
        categorical: dict[str, list[str]],
        flagged: list[str],
        missing_values: list[str] | None = None,
    ) -> None:
        super().__init__()
        numbers = [Number(name, centre, scale, name in flagged) for name, (centre, scale) in numeric.items()]
        categories = [Category(name, tuple(words)) for name, words in categorical.items()]
        self._lay_out(Schema((*numbers, *categories), (), None if missing_values is None else tuple(missing_values)))

    @classmethod
    def of(cls, schema: Schema) -> TableEncoder:
        encoder = cls({}, {}, [])
        encoder._lay_out(schema)
        return encoder

    @staticmethod
    def restore(ensemble: Ensemble) -> None:
        """Give the model the schema and the record in the state dict that it is loading."""
        plain, split = table_state.unpacked(ensemble.loaded_table_state or {})
        if plain is not None:
            use_encoder(ensemble, encoder_for(schema := Schema.from_plain(plain), ensemble.encoder))
            targets.name_classes(ensemble.tasks, schema)
        if owner := owned_by(ensemble.encoder):
            owner.split_record, ensemble.loaded_table_state = None if split is None else split_from_plain(split), None

    def table_state(self) -> dict[str, Tensor]:
        split = None if self.split_record is None else self.split_record.to_plain()
        return table_state.packed(self.schema.to_plain(), split)

    def meet(self, data: Any, ensemble: Ensemble) -> None:
        """The schema takes the table's columns for the model's tasks. The table has adopted those that it had."""
        if hasattr(data, "training_record"):
            self.split_record = with_labels_of(self.schema, self.split_record)  # before the schema forgets a target
            tasks, columns = ensemble.tasks, {c.name: c for c in (*self.schema.targets, *data.schema.targets)}
            self.schema = self.schema.with_targets(columns[name] for name in tasks if name in columns).following(tasks)
            targets.name_classes(tasks, self.schema)

    def begin_fit(self, data: Any, ensemble: Ensemble, is_resumed: bool) -> None:
        if hasattr(data, "training_record"):
            if self.split_record is not None and not is_resumed:
                targets.require_within_minimum(ensemble.tasks, data.training_targets())
            self.split_record = data.training_record(self.split_record)

    def paths(self, source: Any, column: str) -> list[Any]:
        return PhotoColumn(column).paths(Schema().read_table(source))

    def _lay_out(self, schema: Schema) -> None:
        self.schema = schema
        self.missing_values = None if schema.missing_values is None else list(schema.missing_values)
        #: The table's columns that the model reads.
        self.columns = list(dict.fromkeys(c.name for c in (*(column for column, _ in schema.slots), *schema.finetuned)))
        numbers = [slot for _, slot in schema.slots if isinstance(slot, NumberSlot)]
        categories = [slot for _, slot in schema.slots if isinstance(slot, CategorySlot)]
        self.numeric = {slot.name: [slot.centre, slot.scale] for slot in numbers}
        self.categorical = {slot.name: list(slot.categories) for slot in categories}
        self.flagged = [slot.name for slot in numbers if slot.flagged]
        flagged_at = [place for place, slot in enumerate(numbers) if slot.flagged]
        slots = [
            (place, code) for place, slot in enumerate(categories, len(numbers)) for code in range(len(slot.categories))
        ]
        buffers = {
            "centre": torch.tensor([slot.centre for slot in numbers], dtype=torch.get_default_dtype()),
            "scale": torch.tensor([slot.scale for slot in numbers], dtype=torch.get_default_dtype()),
            "flagged_at": torch.tensor(flagged_at, dtype=torch.long),
            "slots": torch.tensor(slots, dtype=torch.long).view(-1, 2).T.contiguous(),
        }
        if schema.components:
            buffers["projection"] = schema.components.tensor.to(torch.get_default_dtype())
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    @property
    def number_features(self) -> int:
        """The number of leading features that are numbers, or their components."""
        return self.projection.shape[1] if self.schema.components else len(self.numeric)

    @property
    def cell_features(self) -> int:
        """The number of features that the slots become."""
        return self.number_features + len(self.flagged) + self.slots.shape[1]

    @property
    def trunk_arguments(self) -> dict[str, int]:
        return {} if self.schema.finetuned else {"in_features": self.cell_features}

    def example(self, count: int) -> Inputs:
        cells, columns = torch.zeros(count, len(self.schema.slots)), self.schema.finetuned
        return joined(columns, cells, [column.example(count) for column in columns]) if columns else cells

    def input_description(self) -> dict[str, Any]:
        """What an exported model takes. A column such as a date stands there as the values that are derived from it."""
        names = [slot.name for _, slot in self.schema.slots]
        inputs = (replace(c, witnesses=None, counts=None) if isinstance(c, Id) else c for c in self.schema.inputs)
        schema = json.loads(json.dumps(replace(self.schema, inputs=tuple(inputs)).to_plain(), default=Tensor.tolist))
        about = {"columns": names, "categories": self.categorical, "schema": schema}
        prepared = [column.input_description() for column in (*self.schema.embedded, *self.schema.finetuned)]
        return about | ({"prepared": prepared} if prepared else {})

    def forward(self, inputs: Inputs) -> Inputs:
        """What is for the backbone to read passes unchanged."""
        if isinstance(inputs, Tensor):
            return inputs if self.schema.finetuned else self._features(inputs)
        return {key: self._features(value) if key == "cells" else value for key, value in inputs.items()}

    def _features(self, cells: Tensor) -> Tensor:
        """`cells` (B, slots) holds the numbers, then each category's index, and NaN where either is unknown."""
        dtype, features = self.centre.dtype, []
        # Parts without columns are left out: they cost time, and exporters stumble over empty tensors.
        if self.numeric:
            scaled = self.scaled(cells)
            if self.schema.components:
                with without_autocast(cells.device):  # the faint components are small differences of large numbers
                    scaled = torch.addmm(self.projection[-1], scaled, self.projection[:-1])
            features.append(scaled / (1 + (scaled / BOUND).square()).sqrt())
        if self.flagged:
            features.append(cells.index_select(1, self.flagged_at).isnan().to(dtype))
        if self.categorical:
            features.append((cells.index_select(1, self.slots[0]) == self.slots[1]).to(dtype))
        return torch.cat(features, 1)

    def scaled(self, cells: Tensor) -> Tensor:
        """The numbers among the `cells`. A missing one is 0, the training median."""
        numbers = cells[:, : len(self.numeric)].to(self.centre.dtype)
        return ((numbers - self.centre) / self.scale).nan_to_num(0).clamp(-1e6, 1e6)

    def batches(self, encoded: Any) -> Iterator[Any]:
        if not isinstance(encoded, Tensor | StreamedInputs):
            return iter([encoded])
        size = STREAMED_BATCH_SIZE if self.schema.finetuned else BATCH_SIZE
        return (encoded[start : start + size] for start in range(0, len(encoded) or 1, size))

    def encode(self, raw: Any) -> Any:
        """What `forward` takes, from whatever `Schema.open` does.

        A model of one column of text or photos also takes its cells alone. With a fine-tuned encoder the result is
        `StreamedInputs`, whose `to(device)` reads the photos.
        """
        if self.schema.finetuned and (isinstance(raw, StreamedInputs) or _holds_tensors(raw, self._input_keys())):
            return raw
        if isinstance(raw, np.ndarray) and raw.dtype.kind in "biuf" and self._takes_arrays():
            raw = torch.tensor(raw.astype(np.float32))
        if isinstance(raw, Tensor):
            if raw.shape[1:] != (len(self.schema.slots),):
                columns = listed(self.columns)
                raise ValueError(f"Pass a DataFrame with the columns {columns}, not shape {tuple(raw.shape)}.")
            return raw
        self.warn_of_far_values(self.is_far(inputs := self.encoded_quietly(raw)).sum(0))
        return inputs

    def encoded_quietly(self, raw: Any) -> Tensor | StreamedInputs:
        schema, table, names = self.schema, self._as_table(raw), [column.name for column in self.schema.inputs]
        return encoded_inputs(
            schema, [table] if is_read(table) else schema.open(table).keep(names).pieces("Encoding", schema.row_size)
        )

    def _takes_arrays(self) -> bool:
        """Only plain numbers are the same as cells and as a loader's rows. Columns named 0, 1, … are found by name."""
        return all(type(column) is Number and not column.name.isdigit() for column in self.schema.inputs)

    def _input_keys(self) -> list[str]:
        return input_keys([column.kind for column in self.schema.finetuned])

    def _as_table(self, raw: Any) -> Any:
        """Bare texts, paths or PIL images become a column, if the model reads no other."""
        if len(self.schema.inputs) != 1 or not (self.schema.embedded or self.schema.finetuned):
            return raw
        if isinstance(raw, str | os.PathLike | Image.Image):
            is_table = not isinstance(raw, Image.Image) and (
                os.fspath(raw).lower().endswith(TABLE_SUFFIXES) and os.path.isfile(raw)
            )
            raw = raw if is_table else [raw]
        is_column = isinstance(raw, list | tuple) or getattr(raw, "ndim", None) == 1
        if not is_column or any(isinstance(cell, Mapping) for cell in raw):
            return raw
        return {self.columns[0]: np.fromiter(raw, object, len(raw))}

    def far_outside(self, inputs: Tensor | StreamedInputs) -> list[list[str]]:
        """For each row of what `encode` gave, the columns whose values are far outside what training saw."""
        names: list[list[str]] = [[] for _ in range(len(inputs))]
        for row, place in self.is_far(inputs).nonzero().tolist():
            if (name := self.schema.slots[place][0].name) not in names[row]:
                names[row].append(name)
        return names

    def is_far(self, inputs: Tensor | StreamedInputs) -> Tensor:
        """(rows, numbers)."""
        ranges = [slot.seen or (-torch.inf, torch.inf) for _, slot in self.schema.slots if isinstance(slot, NumberSlot)]
        low, high = torch.tensor(ranges, dtype=torch.float32).view(-1, 2).T
        numbers, margin = cells_of(inputs)[:, : len(ranges)].cpu().float(), FAR * (high - low)
        return (numbers < low - margin) | (numbers > high + margin)

    def warn_of_far_values(self, counts: Tensor) -> None:
        notes = [
            f"{count:,} in {column.name} (trained on {slot.seen[0]:.4g} to {slot.seen[1]:.4g})"
            for count, (column, slot) in zip(counts.tolist(), self.schema.slots, strict=False)
            if count and isinstance(slot, NumberSlot) and slot.seen
        ]
        if notes:
            log.warning(
                "Some inputs are far outside what training saw, so their rows' predictions and intervals are not to "
                "be trusted: %s.",
                listed(notes, 3),
            )


def _holds_tensors(raw: Any, keys: list[str]) -> bool:
    """Whether `raw` is a batch from a loader."""
    return isinstance(raw, Tensor) or (
        isinstance(raw, Mapping) and all(isinstance(raw.get(key), Tensor) for key in keys)
    )


def encoder_for(schema: Schema, present: Any = None, seen: Split | None = None) -> TableEncoder | ImageEncoder:
    """What reads the schema's inputs. The model's `present` encoder stays if it does, or if it is a user's subclass."""
    made = TableEncoder.of(schema) if schema.pixels is None else schema.pixels.encoder()
    if isinstance(present, type(made)) and (type(present) is not type(made) or present.schema == schema):
        made = present
    if isinstance(made, ImageEncoder) and made.table is None:
        made.table = TableEncoder.of(schema)
    owner = made if isinstance(made, TableEncoder) else made.table
    owner.schema, owner.split_record = schema, seen
    return made


def first_encoder(schema: Schema, ensemble: Ensemble) -> TableEncoder | ImageEncoder:
    """For a model that has no schema yet."""
    seen, statistics = split_record_of(ensemble), ensemble.pixel_statistics()
    if schema.pixels and statistics and ensemble.encoder is None and seen is None:
        mean, std = (tuple(x) if len(x) == schema.pixels.channels else (sum(x) / len(x),) for x in statistics)
        log.info("Pixels are standardised as the pretrained network expects: mean %s, deviation %s.", mean, std)
        schema = replace(schema, inputs=(replace(schema.pixels, mean=mean, std=std),))
    return encoder_for(schema, ensemble.encoder, seen)


def owned_by(encoder: Any) -> TableEncoder | None:
    """The table's encoder, which an `ImageEncoder` may hold."""
    owner = encoder.table if isinstance(encoder, ImageEncoder) else encoder
    return owner if isinstance(owner, TableEncoder) else None


def split_record_of(ensemble: Ensemble) -> Split | None:
    if owner := owned_by(ensemble.encoder):
        return owner.split_record
    plain = table_state.unpacked(ensemble.loaded_table_state or {})[1]
    return None if plain is None else split_from_plain(plain)
