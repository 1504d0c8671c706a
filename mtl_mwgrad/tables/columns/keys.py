"""64-bit hashes of cells and rows. Checkpoints hold them, so these formulas must never change."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table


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


def id_keys(table: Table, name: str, folds_case: bool = False) -> np.ndarray:
    """Quick for millions of different cells. A whole number has one key as a number and as text, and a gap has 0."""
    import pyarrow as pa
    from pyarrow import compute

    column = table.column(name)
    if column.dtype.kind == "f" and (column.dropna().abs() < 2**63).all() and not (column % 1).any():
        column = column.astype("Int64")  # as text, a large one would have an exponent
    words = pa.array(column if column.dtype.kind in "iu" else column.astype("string"))
    words = compute.utf8_trim_whitespace(pa.chunked_array(words).combine_chunks().cast(pa.large_string())).fill_null("")
    if column.dtype.kind not in "iu":
        words = compute.replace_substring_regex(words, r"^(-?[0-9]+)[.,]00?$", r"\1")
        words = compute.utf8_lower(words) if folds_case else words
    ends = np.cumsum(lengths := compute.binary_length(words).to_numpy())
    signs = np.frombuffer(words.buffers()[2] or b"", np.uint8)[: lengths.sum()]
    factors = combined([np.arange(longest := lengths.max(initial=0))], longest) | np.uint64(1)
    sums = np.append(np.uint64(0), (factors[np.arange(len(signs)) - (ends - lengths).repeat(lengths)] * signs).cumsum())
    is_gap = compute.is_in(compute.utf8_lower(words), pa.array(list(table.missing_words), words.type))
    return np.where(is_gap, np.uint64(0), combined([sums[ends] - sums[ends - lengths]], len(words)))


def combined(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """One key per row from its cells' keys, mixed as in SplitMix64."""
    keys = np.zeros(rows, np.uint64)
    for column in columns:
        keys ^= column.astype(np.uint64, copy=False)
        keys += np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
        keys ^= keys >> np.uint64(31)
    return keys
