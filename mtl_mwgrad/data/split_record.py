"""The record of which rows a model has seen, which keeps them out of every later test."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.row_keys import RowKeys
from mtl_mwgrad.data.splits import PARTS, TEST, TRAIN, SplitRule

UNKNOWN = len(PARTS)


@dataclass(frozen=True, eq=False)
class SplitRecord:
    """The latest table's rule, and for each part the sorted keys of its rows in all tables of the model."""

    rule: SplitRule
    keys: tuple[np.ndarray, ...]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SplitRecord)
            and self.rule == other.rule
            and all(map(np.array_equal, self.keys, other.keys))
        )

    @classmethod
    def of(cls, rule: SplitRule, rows: RowKeys, parts: np.ndarray, earlier: SplitRecord | None) -> SplitRecord:
        known = [rows.rows, rows.inputs, *([] if rows.groups is None else [rows.groups])]
        before = earlier.keys if earlier else [np.empty(0, np.uint64)] * len(PARTS)
        keys = (np.unique(np.concatenate([old, *(k[parts == part] for k in known)])) for part, old in enumerate(before))
        return cls(rule, tuple(keys))

    def parts_of(self, rows: RowKeys) -> np.ndarray:
        """Where each row was, or else where its copies or its group were; `UNKNOWN` for a new one."""
        parts = self._look_up(rows.rows)
        return np.where(parts == UNKNOWN, self._look_up(rows.units), parts)

    def applied_to(self, rule: SplitRule, rows: RowKeys, dealt: np.ndarray) -> np.ndarray:
        """The parts that `rule` has `dealt`, corrected for what the model has seen."""
        if rule.split_column is not None:  # the file's own word stands
            return dealt
        known = self.parts_of(rows)
        if rule == self.rule and rule.is_random:
            return np.where(known == UNKNOWN, dealt, known)
        return np.minimum(known, dealt)

    def is_trained_on(self, rows: RowKeys) -> np.ndarray:
        """Which rows have the inputs of one that the model was trained on."""
        return self._look_up(rows.inputs) == TRAIN

    def to_plain(self) -> dict[str, Any]:
        keys = {part: torch.from_numpy(keys.view(np.int64)) for part, keys in zip(PARTS, self.keys, strict=True)}
        return {"rule": asdict(self.rule), **keys}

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
        stratify: Whether it kept the classes' shares, if that is known.
        checksum: Of the table that it was made on, if that is known.
        needs_same_table: Whether another table is refused, or gets a split of its own and a warning.
        scales_to_steps: As in `Choices`, for a model whose schema must be fitted again too.
    """

    stratify: bool | None = None
    checksum: str | None = None
    needs_same_table: bool = False
    scales_to_steps: bool = True

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)


Split = SplitRecord | UnrecordedSplit


def split_from_plain(plain: Mapping[str, Any]) -> Split:
    if "rule" not in plain:
        return UnrecordedSplit(**plain)
    return SplitRecord(SplitRule(**plain["rule"]), tuple(plain[part].cpu().numpy().view(np.uint64) for part in PARTS))


def checksum(tensors: Iterable[Tensor]) -> str:
    """Of a table's encoded values, so that saving the file in another style does not change it."""
    digest = hashlib.sha256()
    for tensor in tensors:
        values = tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()
