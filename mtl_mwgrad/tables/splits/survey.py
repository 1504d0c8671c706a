"""One pass over a table, for all that its split depends on."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from mtl_mwgrad.tables.columns.column import InputColumn, TargetColumn
from mtl_mwgrad.tables.columns.keys import combined, id_keys, number_keys, word_keys
from mtl_mwgrad.tables.gathering import gathered, with_role
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits import rules
from mtl_mwgrad.tables.splits.row_keys import RowKeys, are_copies_natural
from mtl_mwgrad.tables.splits.rules import SplitRule
from mtl_mwgrad.tables.splits.splitter import Splitter


def surveyed(
    source: Source,
    sample: Table,
    schema: Schema,
    rule: SplitRule,
    clock: InputColumn | None,
    given: Inheritance,
    stratify: bool,
) -> Splitter:
    """`clock` reads the time column."""
    readers: dict[tuple[str, str], Callable[[Table], np.ndarray]] = {}
    for column in schema.targets:
        readers["label", column.name] = column.row_keys
        if column.strata(sample) is not None:
            readers["stratum", column.name] = partial(_strata, column)
    if clock is not None:
        readers["time", str(rule.time_column)] = clock.times
    for own in (rule, *given.earlier_rules):
        for role, name, reader in ("part", own.split_column, rules.stated_parts), ("group", own.group_column, id_keys):
            if name is not None and name in sample.header:
                readers[role, name] = partial(reader, name=name)
    if ("group", groups := str(rule.group_column)) in readers:
        readers["groups", ""] = lambda table: word_keys(table.categories(groups))
    inputs = sorted(schema.inputs, key=lambda column: column.name)
    readers["inputs", ""] = lambda table: combined((column.row_keys(table) for column in inputs), len(table))
    others = {column.name: column for column in given.earlier_targets if ("label", column.name) not in readers}

    unread: set[str] = set()

    def read(piece: Table) -> dict[tuple[str, str], np.ndarray]:
        found = {key: reader(piece) for key, reader in readers.items()}
        for name, column in others.items():
            # Nobody asked for this column, so it may be absent or faulty. `warn_of_seen_rows` says when that matters.
            try:
                found["earlier", name] = column.row_keys(piece)
            except ValueError:
                found["earlier", name] = np.zeros(len(piece), np.uint64)
                unread.add(name)
        return found

    found = gathered(map(read, source.pieces("Splitting")))

    labels, by = with_role(found, "label"), {key: found[key] for key in found if key[0] in ("time", "part", "group")}
    if clock is not None:
        labels[str(rule.time_column)] = number_keys(by["time", str(rule.time_column)], np.float64)
    known = {name: keys for name, keys in with_role(found, "earlier").items() if name not in unread} | labels
    is_natural = are_copies_natural(found["inputs", ""], (column.row_keys(sample) for column in schema.inputs))
    keys = RowKeys(found["inputs", ""], known, tuple(sorted(labels)), found.get(("groups", "")), is_natural, by)
    if is_natural:
        keys = keys.with_repeats([column.row_keys(sample) for column in schema.inputs])
    return Splitter(source, keys, list(map(torch.from_numpy, with_role(found, "stratum").values())), stratify)


def _strata(column: TargetColumn, table: Table) -> np.ndarray:
    return np.asarray(column.strata(table), np.int16)
