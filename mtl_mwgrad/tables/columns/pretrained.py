"""What text and photos have in common: columns that a pretrained encoder reads."""

from __future__ import annotations

import json
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.pretrained.hub import EncoderFiles, OtherEncoder, short_name
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn, Slot, numbered_slots, require_training_values
from mtl_mwgrad.tables.embedding_cache import Embed, embeddings
from mtl_mwgrad.training.numerics import full_precision

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: The number of cells that are embedded together.
BATCH_SIZE = 64

#: One cell, as a kind of column passes it to its own `batch`.
Cell = TypeVar("Cell")
Self = TypeVar("Self", bound="PretrainedColumn")


@dataclass(frozen=True)
class PretrainedColumn(InputColumn, Generic[Cell]):
    """With a frozen encoder, the column's slots are the numbers of its embedding.

    With a fine-tuned encoder it has no slots, since the model's backbone reads the cells.

    Args:
        encoder: The encoder's folder, or its hub name and commit.
        fingerprint: The hash of the encoder's files.
        is_finetuned: Whether the encoder is trained with the model.
        centres: The mean of each number of the embedding, over the training rows.
        scales: Their standard deviations.
        flagged: Whether training rows had missing cells.
    """

    #: The extra of this package that the kind needs, and the library that the extra installs.
    extra: ClassVar[str]
    library: ClassVar[str]
    #: The public name of the class that runs the encoder.
    backbone: ClassVar[str]
    default_encoder: ClassVar[str]

    encoder: str = ""
    fingerprint: str = ""
    is_finetuned: bool = False
    centres: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    flagged: bool = False

    @staticmethod
    def find(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
        """The files of the named encoder. They must have the `fingerprint`, if one is given."""
        raise NotImplementedError

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        try:
            require_extra(cls.extra, cls.library)
        except ImportError as error:
            cure = f"To do without, list it in `ignore`, or set `columns` to {{{name}: category}}."
            raise ImportError(f"The column {name!r} is of the kind {cls.kind}. {error} {cure}") from None
        files = cls.find(choices.encoders.get(cls.kind, cls.default_encoder))
        return cls(name, files.name, files.fingerprint, choices.finetune)

    @property
    def has_encoder(self) -> bool:
        """Only a column of photos can do without."""
        return bool(self.encoder)

    @cached_property
    def files(self) -> EncoderFiles:
        return self.find(self.encoder, self.fingerprint)

    def require_as_asked(self, encoder: str | None, finetune: bool) -> None:
        """A model's column stays as it was trained, so a table may not ask for anything else."""
        if encoder and encoder not in (self.encoder, short_name(self.encoder)):
            try:
                self.find(encoder, self.fingerprint)
            except OtherEncoder:
                raise ValueError(
                    f"The model reads {self.name!r} with {short_name(self.encoder)}, and {encoder} has other weights. "
                    f"Leave out `{self.kind}_encoder`, or train a new model."
                ) from None
        if finetune and not self.is_finetuned:
            raise ValueError(f"The model reads {self.name!r} with a frozen encoder. To fine-tune that, train anew.")

    def describe(self) -> str:
        return f"{self.name} ({self.encoder_description()})"

    def encoder_description(self) -> str:
        return f"{short_name(self.encoder)}, {'fine-tuned' if self.is_finetuned else 'frozen'}"

    def backbone_spec(self, **options: object) -> dict[str, Any]:
        """The column's encoder as a model's backbone, in the form that a config holds."""
        arguments = {"encoder": self.encoder, "fingerprint": self.fingerprint, **options}
        return {"class_path": f"mtl_mwgrad.{self.backbone}", "init_args": arguments}

    def with_embedding_statistics(self: Self, table: Table, train: np.ndarray) -> Self:
        """The last step of `fitted`, once the column knows how it reads its cells."""
        is_known = ~table.missing(self.name)
        require_training_values(table, self.name, is_known[train])
        if self.is_finetuned:
            return self
        vectors = self.embedded(table)[train & is_known]
        centres = vectors.mean(0, np.float64)
        deviations = vectors.std(0, np.float64)
        # Without a floor, a unit that hardly ever fires would be a huge input when it does.
        floor = 0.1 * np.median(deviations) or deviations.max() or 1.0
        scales = np.maximum(deviations, floor)
        return replace(self, centres=_rounded(centres), scales=_rounded(scales), flagged=not is_known[train].all())

    def slots(self) -> list[Slot]:
        return numbered_slots(self.name, self.centres, self.scales, self.flagged)

    def encode(self, table: Table) -> np.ndarray:
        return np.empty((len(table), 0)) if self.is_finetuned else self.embedded(table)

    def embedded(self, table: Table) -> np.ndarray:
        """(rows, F), with NaN where a cell is missing."""
        row_keys, row_cells = self.contents(table)
        cell_of = {key: cell for key, cell in zip(row_keys, row_cells, strict=True) if key is not None}
        if not cell_of:
            return np.full((len(table), len(self.centres)), np.nan, np.float32)
        keys = sorted(cell_of, key=lambda key: self.cost(cell_of[key]))

        # Fitting and encoding both ask for the vectors. The table remembers them, in case the cache is unusable.
        cache_name = f"{self.kind}-{self.files.fingerprint}-{self.reading()}"
        remembered = (embeddings, f"{cache_name} {self.name}")
        if remembered not in table.memory:
            start = partial(self._embedder, [cell_of[key] for key in keys])
            table.memory[remembered] = embeddings(cache_name, keys, start, BATCH_SIZE, f"cells of {self.name}")
        vectors = table.memory[remembered]

        place_of: dict[bytes | None, int] = {key: place for place, key in enumerate([*keys, None])}
        missing_vector = np.full_like(vectors[:1], np.nan)
        return np.vstack([vectors, missing_vector])[[place_of[key] for key in row_keys]]

    def _embedder(self, cells: Sequence[Cell], device: torch.device) -> Embed:
        """Load the encoder on the `device`, and return a function that embeds the `cells` at some places."""
        network = _frozen_backbone(json.dumps(self.backbone_spec()))
        if device.type != "cpu":
            network = deepcopy(network).to(device)  # The copy is freed afterwards, since training needs the GPU.

        @torch.no_grad()
        def embed(places: list[int]) -> np.ndarray:
            batch = self.batch([cells[place] for place in places])
            with full_precision(device):  # One cache serves all hardware.
                return network(batch.to(device)).cpu().numpy()

        return embed

    def reading(self) -> str:
        """The settings that change an embedding, for the name of the cache's file."""
        raise NotImplementedError

    def contents(self, table: Table) -> tuple[list[bytes | None], list[Cell]]:
        """Per row, a hash of what its cell holds or None if it is missing, and the cell as `batch` takes it."""
        raise NotImplementedError

    def cost(self, cell: Cell) -> int:
        """Cells of like cost are embedded together."""
        return 0

    def sources(self, table: Table) -> list[Cell]:
        """Each row's cell as `batch` takes it, checked, so that reading it cannot fail in the middle of training."""
        raise NotImplementedError

    def batch(self, cells: Sequence[Cell]) -> Tensor:
        """The `cells` as the backbone takes them."""
        raise NotImplementedError

    def augmented(self, batch: Tensor, seeds: Sequence[int], mirror: bool) -> Tensor:
        """`batch` with random changes for training, which follow from a seed per row."""
        return batch

    def example(self, count: int) -> Tensor:
        """A batch of `count` cells to export the model with."""
        raise NotImplementedError

    def input_description(self) -> str:
        """How to make an exported model's input without this package."""
        raise NotImplementedError


@lru_cache(2)
def _frozen_backbone(spec: str) -> nn.Module:
    """It is kept, so that a model that predicts again and again loads its encoder once. `spec` is JSON."""
    with torch.random.fork_rng(devices=[]):  # A run's random numbers must not depend on whether the cache was filled.
        return build(json.loads(spec)).eval()


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    """Seven digits are all that float32 holds, and a checkpoint stores these as text."""
    return tuple(float(f"{value:.7g}") for value in values)
