"""The record of which rows a model has seen, which keeps them out of every later test."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import PARTS, TEST, TRAIN, SplitRule

log = logging.getLogger(__name__)

UNKNOWN = len(PARTS)


@dataclass(frozen=True, eq=False)
class SplitRecord:
    """
    Args:
        rule: How the model's latest table was split.
        keys: For each part, the sorted keys of its rows, over all of the model's tables.
        is_whole: False if the model was also trained on rows that are not recorded.
    """

    rule: SplitRule
    keys: tuple[np.ndarray, ...]
    is_whole: bool = True

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SplitRecord) or (self.rule, self.is_whole) != (other.rule, other.is_whole):
            return False
        return all(map(np.array_equal, self.keys, other.keys))

    @classmethod
    def of(cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray, earlier: SplitRecord | None) -> SplitRecord:
        known = [rows.rows, rows.inputs, *([] if rows.groups is None else [rows.groups])]
        before = earlier.keys if earlier else [np.empty(0, np.uint64)] * len(PARTS)
        keys = (np.unique(np.concatenate([old, *(k[parts == part] for k in known)])) for part, old in enumerate(before))
        return cls(rule, tuple(keys), earlier is None or earlier.is_whole)

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """Where each row was, or else where its copies or its group were; `UNKNOWN` for a new one."""
        parts = self._look_up(rows.rows)
        return np.where(parts == UNKNOWN, self._look_up(rows.units), parts)

    def is_trained_on(self, rows: RowKeys) -> np.ndarray:
        """Which rows have the inputs of one that the model was trained on."""
        return self._look_up(rows.inputs) == TRAIN

    def to_plain(self) -> dict[str, Any]:
        keys = {part: torch.from_numpy(keys.view(np.int64)) for part, keys in zip(PARTS, self.keys, strict=True)}
        return {"rule": asdict(self.rule), "is_whole": self.is_whole, **keys}

    def _look_up(self, keys: np.ndarray) -> np.ndarray:
        parts = np.full(len(keys), UNKNOWN)
        for part in range(TEST, TRAIN - 1, -1):
            parts[np.isin(keys, self.keys[part])] = part
        return parts


@dataclass(frozen=True)
class UnrecordedSplit:
    """For a model whose rows were not recorded. Its split can only be made again, from the very same table.

    That split does not keep copies together.

    Args:
        rule: What it was made by, if that is known.
        stratify: Whether it kept the classes' shares, if that is known.
        checksum: Of the table that it was made on, if that is known.
        needs_same_table: Whether another table is refused, or gets a split of its own and a warning.
        scales_to_steps: As in `Choices`, for a model whose schema must be fitted again too.
    """

    rule: SplitRule | None = None
    stratify: bool | None = None
    checksum: str | None = None
    needs_same_table: bool = False
    scales_to_steps: bool = True

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)


Split = SplitRecord | UnrecordedSplit


def split_from_plain(plain: Mapping[str, Any]) -> Split:
    rule = plain.get("rule") and SplitRule(**plain["rule"])
    if PARTS[TRAIN] not in plain:
        return UnrecordedSplit(**{**plain, "rule": rule})
    keys = tuple(plain[part].cpu().numpy().view(np.uint64) for part in PARTS)
    return SplitRecord(SplitRule(**plain["rule"]), keys, plain["is_whole"])


def checksum(tensors: Iterable[Tensor]) -> str:
    """Of a table's encoded values, so that saving the file in another style does not change it."""
    digest = hashlib.sha256()
    for tensor in tensors:
        values = tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()


def warn_of_seen_rows(seen: Split, keys: RowKeys, scored: np.ndarray, what: str) -> None:
    """Say how many of the `scored` rows, a mask, the model cannot tell from one that it trained on."""
    if not scored.any():
        return
    if not (isinstance(seen, SplitRecord) and seen.is_whole):
        log.warning(
            f"The model has no full record of its training rows. If some are among the {what}, they flatter it."
        )
    if isinstance(seen, SplitRecord) and (copies := seen.is_trained_on(keys)[scored].sum()):
        verdict = "They flatter the figures."
        if keys.copies_are_natural:
            verdict = "With so few different inputs that is natural, unless the file repeats its rows."
        log.warning(f"{copies:,} of the {scored.sum():,} {what} have the same inputs as a training row. {verdict}")
