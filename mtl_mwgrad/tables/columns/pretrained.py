"""What text and photos have in common: columns that a pretrained encoder reads."""

from __future__ import annotations

import json
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.pretrained.hub import EncoderFiles, OtherEncoder, short_name
from mtl_mwgrad.tables.columns.column import InputColumn, NumberSlot, Slot
from mtl_mwgrad.tables.embedding_cache import Embed, embeddings
from mtl_mwgrad.training.numerics import full_precision

if TYPE_CHECKING:
    from mtl_mwgrad.tables.choices import Choices
    from mtl_mwgrad.tables.reading.cells import Table

Self = TypeVar("Self", bound="PretrainedColumn")


@dataclass(frozen=True)
class PretrainedColumn(InputColumn):
    """Frozen, the column is the many numbers of its embedding. Fine-tuned, it has no slots: the backbone reads it.

    Args:
        encoder: The encoder's folder, or its hub name and commit.
        fingerprint: The hash of the encoder's files.
        centres: The mean of each number of the embedding, over the training rows.
        scales: Their standard deviations.
        flagged: Whether training rows had missing cells.
    """

    #: The extra that this kind needs, the library that it brings, and the exported class that runs the encoder.
    extra: ClassVar[str]
    library: ClassVar[str]
    backbone: ClassVar[str]
    default_encoder: ClassVar[str]
    #: From an encoder's name, and perhaps its fingerprint, to its files.
    find: ClassVar[staticmethod[..., EncoderFiles]]

    encoder: str = ""
    fingerprint: str = ""
    is_finetuned: bool = False
    centres: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    flagged: bool = False

    @classmethod
    def detect(cls, table: Table, name: str, choices: Choices) -> InputColumn:
        try:
            require_extra(cls.extra, cls.library)
        except ImportError as error:
            cure = f"To do without, list it in `ignore`, or set `columns` to {{{name}: category}}."
            raise ImportError(f"The column {name!r} is of the kind {cls.kind}. {error} {cure}") from None
        files = cls.find(choices.encoders.get(cls.kind, cls.default_encoder))
        return cls(name, files.name, files.fingerprint, choices.finetune)

    def require_as_asked(self, encoder: str | None, finetune: bool) -> None:
        """A model's column stays as it was trained, so a table may not ask for anything else."""
        is_another_name = encoder not in (None, self.encoder, short_name(self.encoder))
        try:
            if encoder and is_another_name:
                self.find(encoder, self.fingerprint)
        except OtherEncoder:
            raise ValueError(
                f"The model reads {self.name!r} with {short_name(self.encoder)}, and {encoder} has other weights. "
                f"Leave out `{self.kind}_encoder`, or train a new model."
            ) from None
        if finetune and not self.is_finetuned:
            raise ValueError(f"The model reads {self.name!r} with a frozen encoder. To fine-tune that, train anew.")

    @cached_property
    def files(self) -> EncoderFiles:
        return self.find(self.encoder, self.fingerprint)

    def describe(self) -> str:
        return f"{self.name} ({short_name(self.encoder)}, {'fine-tuned' if self.is_finetuned else 'frozen'})"

    def backbone_spec(self, **options: Any) -> dict[str, Any]:
        """The column's encoder as a model's backbone, as a config holds it."""
        arguments = {"encoder": self.encoder, "fingerprint": self.fingerprint, **options}
        return {"class_path": f"mtl_mwgrad.{self.backbone}", "init_args": arguments}

    def fitted(self: Self, table: Table, train: np.ndarray, choices: Choices) -> Self:
        is_known = ~table.missing(self.name)
        if not is_known[train].any():
            raise ValueError(f"{table}, column {self.name!r}: no training row has a value. Leave it out of `inputs`.")
        if self.is_finetuned:
            return self
        vectors = self.embedded(table)[train & is_known]
        centres, deviations = vectors.mean(0, np.float64), vectors.std(0, np.float64)
        # A unit that hardly ever fires would otherwise be a huge input when it does.
        scales = np.maximum(deviations, 0.1 * np.median(deviations) or deviations.max() or 1.0)
        return replace(self, centres=_rounded(centres), scales=_rounded(scales), flagged=not is_known[train].all())

    def slots(self) -> list[Slot]:
        return [
            NumberSlot(f"{self.name}[{index}]", centre, scale, flagged=self.flagged and index == 0)
            for index, (centre, scale) in enumerate(zip(self.centres, self.scales, strict=True))
        ]

    def encode(self, table: Table) -> np.ndarray:
        return np.empty((len(table), 0)) if self.is_finetuned else self.embedded(table)

    def embedded(self, table: Table) -> np.ndarray:
        """(rows, F), with NaN where a cell is missing."""
        keys, cells = self.contents(table)
        distinct = {key: cell for key, cell in zip(keys, cells, strict=True) if key is not None}
        if not distinct:
            return np.full((len(table), len(self.centres)), np.nan, np.float32)
        order = sorted(distinct, key=lambda key: self.cost(distinct[key]))

        def start(device: torch.device) -> Embed:
            network = _frozen_backbone(json.dumps(self.backbone_spec()))
            network = network if device.type == "cpu" else deepcopy(network).to(device)  # training needs the GPU back

            @torch.no_grad()
            def embed(places: list[int]) -> np.ndarray:
                with full_precision(device):  # one cache serves all hardware
                    return network(self.batch([distinct[order[place]] for place in places]).to(device)).cpu().numpy()

            return embed

        file, what = f"{self.kind}-{self.files.fingerprint}-{self.reading()}", f"cells of {self.name}"
        # Fitting and encoding both ask, and there may be no cache to spare the second pass.
        if (vectors := table.memory.get(remembered := (embeddings, f"{file} {what}"))) is None:
            vectors = table.memory[remembered] = embeddings(file, order, start, 64, what)
        places: dict[bytes | None, int] = {key: place for place, key in enumerate(order)}
        return np.vstack([vectors, np.full_like(vectors[:1], np.nan)])[[places.get(key, -1) for key in keys]]

    def reading(self) -> str:
        """The settings that change an embedding, for the name of the cache's file."""
        raise NotImplementedError

    def contents(self, table: Table) -> tuple[list[bytes | None], list[Any]]:
        """Per row, a hash of what its cell holds or None if it is missing, and the cell as `batch` takes it."""
        raise NotImplementedError

    def cost(self, cell: Any) -> int:
        """Cells of like cost are embedded together."""
        return 0

    def sources(self, table: Table) -> list[Any]:
        """Each row's cell as `batch` takes it, checked, so that reading it cannot fail in the middle of training."""
        raise NotImplementedError

    def batch(self, cells: Sequence[Any]) -> Tensor:
        """What the backbone takes."""
        raise NotImplementedError

    def augmented(self, batch: Tensor, seeds: Sequence[int], mirror: bool) -> Tensor:
        """`batch` with random changes for training, which follow from a seed per row."""
        return batch

    def example(self, count: int) -> Tensor:
        raise NotImplementedError

    def input_description(self) -> str:
        """How to make `batch` without this package."""
        raise NotImplementedError


@lru_cache(2)
def _frozen_backbone(spec: str) -> nn.Module:
    """Kept, so that a model that predicts again and again loads its encoder once. `spec` is JSON."""
    with torch.random.fork_rng(devices=[]):  # a run must not depend on whether the cache was filled
        return build(json.loads(spec)).eval()


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    """Seven digits are all that float32 holds, and a checkpoint stores these as text."""
    return tuple(float(f"{value:.7g}") for value in values)
