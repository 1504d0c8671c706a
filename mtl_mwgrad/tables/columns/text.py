"""A column of free text."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.pretrained.hub import short_name
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules
from mtl_mwgrad.pretrained.text_backbone import padded, text_encoder_files, token_ids
from mtl_mwgrad.tables.columns.column import NumberSlot, Slot
from mtl_mwgrad.tables.columns.keys import word_keys
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn
from mtl_mwgrad.tables.word_counts import UNSPACED, frequent_words, tf_idf

if TYPE_CHECKING:
    from mtl_mwgrad.tables.choices import Choices
    from mtl_mwgrad.tables.reading.cells import Table

#: Names of people, firms and places have fewer words than this, and are better read as categories.
FEWEST_WORDS = 5
FEWEST_TEXTS = 20
_CELLS_FOR_DETECTION = 1000
#: Words hold no digits, so that codes, dates and house numbers do not count. Two unspaced signs count as one word.
_WORD = re.compile(rf"[{UNSPACED}]{{2}}|(?<!\S)[^\s\d]*[^\W\d_][^\s\d]*(?!\S)")


@dataclass(frozen=True)
class Text(PretrainedColumn):
    """
    Args:
        max_tokens: The encoder reads no more of a text.
        words: The words that are counted beside a frozen encoder's embedding, which blurs single words.
        rarities: Their inverse document frequencies.
    """

    kind = "text"
    extra, library, backbone = "text", "transformers", "TextBackbone"
    default_encoder = "sentence-transformers/all-MiniLM-L6-v2"
    find = staticmethod(text_encoder_files)

    max_tokens: int = 256
    words: tuple[str, ...] = ()
    rarities: tuple[float, ...] = ()
    word_scale: float = 1.0

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """Most cells are unlike any other, and the typical one has several words."""
        cells = table.text(name)
        if len(cells.words) < max(FEWEST_TEXTS, (~cells.missing).sum() / 2):
            return False
        sample = cells.words[:: len(cells.words) // _CELLS_FOR_DETECTION + 1]
        return bool(np.median([len(_WORD.findall(text[:1000])) for text in sample]) >= FEWEST_WORDS)

    def row_keys(self, table: Table) -> np.ndarray:
        return word_keys(table.text(self.name))

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Text:
        column = PretrainedColumn.fitted(replace(self, max_tokens=choices.max_tokens), table, train, choices)
        if self.is_finetuned:
            return column
        words, rarities = frequent_words(table.text(self.name).distinct(train))
        return replace(column, words=words, rarities=rarities, word_scale=max(len(words), 1) ** -0.5)

    def slots(self) -> list[Slot]:
        return [*super().slots(), *(NumberSlot(f"{self.name}[{word!r}]", 0.0, self.word_scale) for word in self.words)]

    def encode(self, table: Table) -> np.ndarray:
        cells = table.text(self.name)
        counts = tf_idf([*cells.words, ""], self.words, self.rarities)[cells.codes]
        return np.hstack([super().encode(table), counts])

    def reading(self) -> str:
        return str(self.max_tokens)

    def contents(self, table: Table) -> tuple[list[bytes | None], list[Any]]:
        texts = self.sources(table)
        return [hashlib.blake2b(text.encode(), digest_size=16).digest() if text else None for text in texts], texts

    def cost(self, cell: str) -> int:
        return len(cell)

    def sources(self, table: Table) -> list[str]:
        """A missing text is an empty one. Half of a surrogate pair, which a tokeniser refuses, becomes `?`."""
        return table.text(self.name).map(lambda text: text.encode(errors="replace").decode()).tolist()

    def batch(self, cells: Sequence[str]) -> Tensor:
        return padded(token_ids(self.files, cells, self.max_tokens))

    def example(self, count: int) -> Tensor:
        return torch.zeros_like(self.batch(["a " * self.max_tokens] * count))

    def input_description(self) -> str:
        encoder = short_name(self.encoder)
        modules = self.files.modules
        text = f"{self.name}, after the prompt {modules.prompt!r}," if modules.prompt else self.name
        if self.is_finetuned:
            return f"{text} as token ids from the tokeniser of {encoder}, padded with -1"
        vector = "mean token" if modules == SentenceModules() else "sentence embedding, not normalised,"
        return f"{text} as the {vector} of {encoder}, and the tf-idf of {len(self.words):,} words"
