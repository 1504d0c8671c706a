"""64-bit hashes of cells and rows. Checkpoints hold them, so these formulas must never change."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells


def bytes_key(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little")


def word_keys(cells: Cells) -> np.ndarray:
    keys = [bytes_key(word.casefold().encode(errors="replace")) for word in cells.words]
    return np.array([*keys, 0], np.uint64)[cells.codes]


def number_keys(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """By default in float32, as the model sees them, so that a file may round the last digits."""
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype).astype(np.float64) + 0.0  # -0.0 becomes 0.0
    return np.where(np.isnan(rounded), np.uint64(1), rounded.view(np.uint64))


def combined(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """One key per row from its cells' keys, mixed as in SplitMix64."""
    keys = np.zeros(rows, np.uint64)
    for column in columns:
        keys = (keys ^ column.astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        keys ^= keys >> np.uint64(31)
    return keys
