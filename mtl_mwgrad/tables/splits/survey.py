"""One pass over a table, for all that its split depends on."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from mtl_mwgrad.tables.columns.column import InputColumn
from mtl_mwgrad.tables.columns.keys import combined, id_keys, number_keys, word_keys
from mtl_mwgrad.tables.gathering import Arrays, gathered, with_role
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.source import Source, has_many_rows
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.row_keys import RowKeys, are_copies_natural
from mtl_mwgrad.tables.splits.rules import SplitRule, stated_parts
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from mtl_mwgrad.tables.splits.splitter import Splitter


@dataclass(frozen=True)
class Survey:
    """How the rows of a table are to be known and split.

    Args:
        schema: Its columns, which need not be fitted yet.
        clock: The column that reads the rule's `time_column`.
        seen: The model's record, which may know rows by further columns.
    """

    schema: Schema
    rule: SplitRule
    stratify: bool
    clock: InputColumn | None
    seen: SplitRecord | None
    #: The record's targets that this table lacks, or has with faulty cells.
    _unreadable: set[str] = field(default_factory=set, init=False)

    def splitter(self, source: Source, sample: Table) -> Splitter:
        """Read every piece of the `source`. The `sample` tells how much its columns vary."""
        found = gathered(self._read(piece) for piece in source.pieces("Splitting"))
        inputs = found["inputs", ""]
        labels = with_role(found, "label")
        for name, times in with_role(found, "time").items():
            labels[name] = number_keys(times, np.float64)
        earlier = {name: keys for name, keys in with_role(found, "earlier").items() if name not in self._unreadable}
        keys = RowKeys(
            inputs=inputs,
            labels=earlier | labels,
            own=tuple(sorted(labels)),
            groups=found.get(("groups", "")),
            by={(role, name): array for (role, name), array in found.items() if role in ("time", "part", "group")},
            is_listed=not has_many_rows(len(inputs)),
            copies_are_natural=are_copies_natural(inputs, (column.row_keys(sample) for column in self.schema.inputs)),
        )
        if keys.copies_are_natural:
            keys = keys.with_repeats([column.row_keys(sample) for column in self.schema.inputs])
        strata = [torch.from_numpy(classes) for classes in with_role(found, "stratum").values()]
        return Splitter(source, self.rule, keys, strata, self.stratify, found.get(("group names", "")))

    def _read(self, piece: Table) -> Arrays:
        found = self._labels(piece) | self._splitting_columns(piece)
        inputs = sorted(self.schema.inputs, key=lambda column: column.name)
        found["inputs", ""] = combined((column.row_keys(piece) for column in inputs), len(piece))
        return found | self._earlier_labels(piece)

    def _labels(self, piece: Table) -> Arrays:
        found = {}
        for column in self.schema.targets:
            found["label", column.name] = column.row_keys(piece)
            classes = column.strata(piece)
            if classes is not None:
                found["stratum", column.name] = np.asarray(classes, np.int16)
        return found

    def _splitting_columns(self, piece: Table) -> Arrays:
        """Those of this table's rule, and of the rules that the model's record must apply again."""
        found = {}
        if self.clock is not None and self.rule.time_column is not None:
            found["time", self.rule.time_column] = self.clock.times(piece)
        rules = [self.rule] if self.seen is None else [self.rule, *self.seen.needed_rules]
        for name in dict.fromkeys(rule.split_column for rule in rules):
            if name is not None and name in piece.header:
                found["part", name] = stated_parts(piece, name)
        for name in dict.fromkeys(rule.group_column for rule in rules):
            if name is not None and name in piece.header:
                found["group", name] = id_keys(piece, name)
        if self.rule.group_column is not None and self.rule.group_column in piece.header:
            cells = piece.categories(self.rule.group_column)
            found["groups", ""] = word_keys(cells)
            # Unlike the keys that a record stores, these tell capitals from small letters.
            hashes = pd.util.hash_array(np.array(cells.words, object), categorize=False)
            found["group names", ""] = np.append(hashes, np.uint64(0))[cells.codes]
        return found

    def _earlier_labels(self, piece: Table) -> Arrays:
        """The record's targets that are no longer asked for. They may be absent or faulty, which is no error."""
        if self.seen is None:
            return {}
        own = {column.name for column in self.schema.targets}
        found = {}
        for column in self.seen.targets:
            if column.name in own:
                continue
            try:
                found["earlier", column.name] = column.row_keys(piece)
            except ValueError:
                found["earlier", column.name] = np.zeros(len(piece), np.uint64)
                self._unreadable.add(column.name)
        return found
