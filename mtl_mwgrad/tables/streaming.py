"""The rows of a table whose encoders are fine-tuned. Photos and maps are read from disk a batch at a time."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.encoder import RowOrigin
from mtl_mwgrad.data.loaders import Batch, BatchedDataset
from mtl_mwgrad.pretrained.joint_backbone import input_keys
from mtl_mwgrad.pretrained.text_backbone import PADDING
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn
from mtl_mwgrad.tables.maps.augmentation import augmented_together, changes_beside_mirroring

log = logging.getLogger(__name__)

Inputs = Tensor | dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class StreamedInputs:
    """Inputs that are not read yet. They can be sliced as a tensor can, and `to` reads them.

    Args:
        columns: The fine-tuned columns.
        cells: (rows, slots), for the columns that are not fine-tuned.
        sources: Per fine-tuned column, each row's text or path.
    """

    columns: tuple[PretrainedColumn, ...]
    cells: Tensor
    sources: tuple[np.ndarray, ...]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Tensor | slice) -> StreamedInputs:
        picked = rows.numpy() if isinstance(rows, Tensor) else rows
        return replace(self, cells=self.cells[rows], sources=tuple(sources[picked] for sources in self.sources))

    def read(self, seeds: Sequence[int] | None = None, mirror: bool = False) -> Inputs:
        """The tensors of these rows. With a seed per row, the photos are augmented."""
        batches = []
        for column, sources in zip(self.columns, self.sources, strict=True):
            batch = column.batch(list(sources))
            batches.append(batch if seeds is None else column.augmented(batch, seeds, mirror))
        return joined(self.columns, self.cells, batches)

    def to(self, device: torch.device | str, **options: Any) -> Inputs:
        return map_tensors(lambda tensor: tensor.to(device, **options), self.read())


def joined(columns: Sequence[PretrainedColumn], cells: Tensor, batches: list[Tensor]) -> Inputs:
    """A model's input: one tensor if it reads one column only, and otherwise the dict that `JointBackbone` takes."""
    inputs = {"cells": cells} if cells.shape[1] else {}
    inputs |= zip(input_keys([column.kind for column in columns]), batches, strict=True)
    return batches[0] if len(inputs) == 1 else inputs


@dataclass(frozen=True, eq=False)
class StreamedRows(BatchedDataset):
    """A data set whose batches are read as they are asked for.

    Args:
        maps: Per target of masks or maps, each row's path.
        seed: If given, the rows are augmented. The changes follow from it, the epoch and the row alone, so that they
            are the same after resuming, and with any number of workers and devices.
        mirror: Whether mirroring is one of those changes.
    """

    inputs: StreamedInputs
    targets: dict[str, Tensor]
    weights: Tensor | None
    maps: dict[MapTarget, np.ndarray]
    seed: int | None = None
    mirror: bool = False
    origin: RowOrigin | None = None

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, index: int) -> Batch:
        """A text by itself is padded to the greatest length, so that rows that were read one by one can be stacked."""
        inputs, *rest = super().__getitem__(index)
        full = joined(self.inputs.columns, self.inputs.cells, [column.example(1) for column in self.inputs.columns])
        if isinstance(full, Tensor):
            return _padded_like(inputs, full), *rest
        return {key: _padded_like(inputs[key], full[key]) for key in full}, *rest

    def subset(self, rows: Tensor) -> StreamedRows:
        targets = {name: labels[rows] for name, labels in self.targets.items()}
        maps = {column: paths[rows.numpy()] for column, paths in self.maps.items()}
        weights = None if self.weights is None else self.weights[rows]
        return StreamedRows(self.inputs[rows], targets, weights, maps, mirror=self.mirror)

    def batch(self, rows: Tensor, epoch: int) -> Batch:
        part = self.subset(rows)
        seeds = None
        if self.seed is not None:
            seeds = [int(np.random.SeedSequence([self.seed, epoch, row]).generate_state(1)[0]) for row in rows.tolist()]
        inputs: Inputs
        if self.maps:
            inputs, maps = part._photos_and_maps(seeds)
            targets = part.targets | maps
        else:
            inputs = part.inputs.read(seeds, self.mirror)
            targets = part.targets
        return (inputs, targets) if part.weights is None else (inputs, targets, part.weights)

    def announce_augmentation(self) -> None:
        if not any(isinstance(column, Photo) for column in self.inputs.columns):
            return
        changes = ["slight cropping"]
        if self.maps:
            has_values = any(column.kind != "segmentation" for column in self.maps)
            changes = changes_beside_mirroring(has_values, self._has_row_targets)
        if self.mirror:
            changes.append("mirroring. If a target tells left from right, set `mirror` to false")
        log.info("Augmentation: %s.", ", ".join(changes))

    @property
    def _has_row_targets(self) -> bool:
        """Whether any target is no map."""
        return len(self.targets) > len(self.maps)

    def _photos_and_maps(self, seeds: list[int] | None) -> tuple[Tensor, dict[str, Tensor]]:
        """With a seed per row, each photo is augmented together with its maps."""
        photos = []
        maps = []
        for row, photo in enumerate(self.inputs.read()):
            assert isinstance(photo, Tensor)  # a table with maps has one input
            labels = {column.name: column.read(paths[row], photo.shape[1:]) for column, paths in self.maps.items()}
            if seeds is not None:
                generator = torch.Generator().manual_seed(seeds[row])
                photo, labels = augmented_together(photo, labels, generator, self._has_row_targets, self.mirror)
            photos.append(photo)
            maps.append(labels)
        return torch.stack(photos), {name: torch.stack([labels[name] for labels in maps]) for name in maps[0]}


def cells_of(inputs: Tensor | StreamedInputs) -> Tensor:
    return inputs.cells if isinstance(inputs, StreamedInputs) else inputs


def _padded_like(row: Tensor, batch: Tensor) -> Tensor:
    missing = batch.shape[-1] - row.shape[-1]
    return torch.nn.functional.pad(row, (0, missing), value=PADDING) if missing else row
