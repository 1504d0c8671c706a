"""64-bit hashes of cells and rows. Checkpoints hold them, so these formulas must never change."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mtl_mwgrad.hashing import short_digest

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Cells, Table


def bytes_key(content: bytes) -> int:
    return int.from_bytes(short_digest(content, 8), "little")


def word_keys(cells: Cells) -> np.ndarray:
    """Letter case does not count. A missing cell has the key 0."""
    keys = [bytes_key(word.casefold().encode(errors="replace")) for word in cells.words]
    return np.array([*keys, 0], np.uint64)[cells.codes]


def number_keys(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """By default they are those of the values in float32, as the model sees them, so a file may round the digits."""
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype).astype(np.float64) + 0.0  # The sum turns -0.0 into 0.0.
    return np.where(np.isnan(rounded), np.uint64(1), rounded.view(np.uint64))


def id_keys(table: Table, name: str, folds_case: bool = False) -> np.ndarray:
    """These are quick for millions of different cells, since no loop in Python goes over them.

    A whole number has the same key as a number and as text. A missing cell has the key 0.
    """
    # Arrow comes with the extra `tables`.
    import pyarrow as pa
    from pyarrow import compute

    column = table.column(name)
    if column.dtype.kind == "f" and (column.dropna().abs() < 2**63).all() and not (column % 1).any():
        column = column.astype("Int64")  # As text, a large float would have an exponent.
    is_integer = column.dtype.kind in "iu"
    words = pa.chunked_array(pa.array(column if is_integer else column.astype("string"))).combine_chunks()
    words = compute.utf8_trim_whitespace(words.cast(pa.large_string())).fill_null("")
    if not is_integer:
        words = compute.replace_substring_regex(words, r"^(-?[0-9]+)[.,]00?$", r"\1")
        if folds_case:
            words = compute.utf8_lower(words)

    lengths = compute.binary_length(words).to_numpy()
    all_bytes = np.frombuffer(words.buffers()[2] or b"", np.uint8)[: lengths.sum()]
    is_missing = compute.is_in(compute.utf8_lower(words), pa.array(list(table.missing_words), words.type))
    return np.where(is_missing, np.uint64(0), _keys_of_words(all_bytes, lengths))


def _keys_of_words(all_bytes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """From words that stand one after the other. Each byte is weighted by a factor for its place in its word."""
    ends = np.cumsum(lengths)
    starts = ends - lengths
    longest = lengths.max(initial=0)
    factors = combined([np.arange(longest)], longest) | np.uint64(1)
    places_in_word = np.arange(len(all_bytes)) - starts.repeat(lengths)
    running_sums = np.append(np.uint64(0), (factors[places_in_word] * all_bytes).cumsum())
    return combined([running_sums[ends] - running_sums[starts]], len(lengths))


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
