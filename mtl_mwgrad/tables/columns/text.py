"""A column of free text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.hashing import short_digest
from mtl_mwgrad.pretrained.hub import EncoderFiles, short_name
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules
from mtl_mwgrad.pretrained.text_backbone import padded, text_encoder_files, token_ids
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import NumberSlot, Slot, evenly_spaced
from mtl_mwgrad.tables.columns.keys import word_keys
from mtl_mwgrad.tables.columns.pretrained import PretrainedColumn
from mtl_mwgrad.tables.word_counts import UNSPACED, frequent_words, tf_idf

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: Names of people, firms and places have fewer words than this, and are better read as categories.
FEWEST_WORDS = 5
#: A column with fewer different cells than this is read as categories too.
FEWEST_TEXTS = 20
_CELLS_FOR_DETECTION = 1000
#: Words hold no digits, so that codes, dates and house numbers do not count. Two unspaced signs count as one word.
_WORD = re.compile(rf"[{UNSPACED}]{{2}}|(?<!\S)[^\s\d]*[^\W\d_][^\s\d]*(?!\S)")


@dataclass(frozen=True)
class Text(PretrainedColumn[str]):
    """Beside a frozen encoder's embedding, which blurs single words, the model gets the tf-idf of frequent words.

    Args:
        max_tokens: The encoder reads no more of a text.
        words: The words that are counted.
        rarities: Their inverse document frequencies.
        word_scale: What the model divides each word's tf-idf by.
    """

    kind = "text"
    extra = "text"
    library = "transformers"
    backbone = "TextBackbone"
    default_encoder = "sentence-transformers/all-MiniLM-L6-v2"

    max_tokens: int = 256
    words: tuple[str, ...] = ()
    rarities: tuple[float, ...] = ()
    word_scale: float = 1.0

    @staticmethod
    def find(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
        return text_encoder_files(encoder, fingerprint)

    @classmethod
    def matches(cls, table: Table, name: str) -> bool:
        """Most cells are unlike any other, and the typical one has several words."""
        cells = table.text(name)
        if len(cells.words) < max(FEWEST_TEXTS, (~cells.missing).sum() / 2):
            return False
        word_counts = [len(_WORD.findall(text[:1000])) for text in evenly_spaced(cells.words, _CELLS_FOR_DETECTION)]
        return bool(np.median(word_counts) >= FEWEST_WORDS)

    def row_keys(self, table: Table) -> np.ndarray:
        return word_keys(table.text(self.name))

    def fitted(self, table: Table, train: np.ndarray, choices: Choices) -> Text:
        column = replace(self, max_tokens=choices.max_tokens).with_embedding_statistics(table, train)
        if self.is_finetuned:
            return column
        words, rarities = frequent_words(table.text(self.name).distinct(train))
        return replace(column, words=words, rarities=rarities, word_scale=max(len(words), 1) ** -0.5)

    def slots(self) -> list[Slot]:
        of_words = [NumberSlot(f"{self.name}[{word!r}]", 0.0, self.word_scale) for word in self.words]
        return [*super().slots(), *of_words]

    def encode(self, table: Table) -> np.ndarray:
        cells = table.text(self.name)
        weights = tf_idf([*cells.words, ""], self.words, self.rarities)  # A missing cell's code, -1, picks the last.
        return np.hstack([super().encode(table), weights[cells.codes]])

    def reading(self) -> str:
        return str(self.max_tokens)

    def contents(self, table: Table) -> tuple[list[bytes | None], list[str]]:
        texts = self.sources(table)
        hashes = [short_digest(text.encode(), 16) if text else None for text in texts]
        return hashes, texts

    def cost(self, cell: str) -> int:
        return len(cell)

    def sources(self, table: Table) -> list[str]:
        """A missing text is an empty one. Half of a surrogate pair, which a tokeniser refuses, becomes `?`."""
        return table.text(self.name).map(lambda text: text.encode(errors="replace").decode()).tolist()

    def batch(self, cells: Sequence[str]) -> Tensor:
        return padded(token_ids(self.files, cells, self.max_tokens))

    def example(self, count: int) -> Tensor:
        longest_text = "a " * self.max_tokens
        return torch.zeros_like(self.batch([longest_text] * count))

    def input_description(self) -> str:
        encoder = short_name(self.encoder)
        modules = self.files.modules
        text = f"{self.name}, after the prompt {modules.prompt!r}," if modules.prompt else self.name
        if self.is_finetuned:
            return f"{text} as token ids from the tokeniser of {encoder}, padded with -1"
        vector = "mean token" if modules == SentenceModules() else "sentence embedding, not normalised,"
        return f"{text} as the {vector} of {encoder}, and the tf-idf of {len(self.words):,} words"
