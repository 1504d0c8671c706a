"""Opening a table for a DataModule, and taking the rows that its schema is decided on."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables import roles
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import MOST_CATEGORIES
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.reading.cells import MISSING_VALUES, Table
from mtl_mwgrad.tables.reading.reader import STRING
from mtl_mwgrad.tables.reading.second_header import header_rows
from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.schema import Schema

log = logging.getLogger(__name__)

#: However rare a class is, the sample has this many of its rows, so that training is likely to get some.
ROWS_PER_LABEL = 16


class Sample(NamedTuple):
    source: Source
    table: Table
    places: np.ndarray | slice  # of its rows among all
    schema: Schema  # the given one, with what has been found out about the file


def sample_of(origin: Any, asked: SimpleNamespace, given: Inheritance) -> Sample:
    """`asked` holds the arguments of `TableDataModule`."""
    schema = given.schema
    if asked.missing_values is not None or not schema.inputs:
        schema = replace(schema, missing_values=None if asked.missing_values is None else tuple(asked.missing_values))
    source = schema.open(origin, (), asked.encoding, asked.decimal, roles.named_columns(asked))
    targets, inputs = roles.targets_and_inputs(asked, source.header, given)
    others = [asked.split_column, asked.group_column, asked.time_column, asked.weight_column]
    others += [name for rule in given.earlier_rules for name in (rule.split_column, rule.group_column)]
    source.keep([*targets, *inputs, *filter(None, others), *(column.name for column in given.earlier_targets)])
    if given.is_new:
        schema = _keeping_declared_values(schema, source)
        schema = replace(schema, header_rows=_second_header(source))
        _name_unread_columns(source, asked)
    seen = {name: Counter[str]() for name in targets}
    return Sample(source, *source.sample(lambda piece: _telling_rows(piece, targets, seen)), schema)


def with_declared_kinds(choices: Choices, source: Source, table: Table) -> Choices:
    """What the file's header says of a column holds, unless the user has said otherwise."""
    kinds = source.declared_kinds()
    declared = {}
    for name in [*choices.inputs, *(name for name in table.names if name not in choices.targets)]:
        kind = kinds.get(table.header.place(name))
        if kind == STRING:
            words = table.categories(name).words
            if words and all(map(str.isdigit, words)):
                declared[name] = "id" if len(words) > MOST_CATEGORIES else "category"
        elif kind:
            declared[name] = kind
    return replace(choices, declared=declared | dict(choices.declared))


def _keeping_declared_values(schema: Schema, source: Source) -> Schema:
    """A category such as `none` that the file's header lists is no missing value, here or in a later table."""
    declared = set(map(str.lower, source.declared_values())) - {"?"}
    if schema.missing_values is not None or declared.isdisjoint(MISSING_VALUES):
        return schema
    spellings = [word for word in MISSING_VALUES if word not in declared]
    source.options["missing_values"] = spellings
    return replace(schema, missing_values=tuple(spellings))


def _second_header(source: Source) -> tuple[tuple[tuple[str, str], ...], ...]:
    first = next(source.pieces("Reading"))
    rows = header_rows(first)
    for place, cells in enumerate(rows):
        found = f"{first.row(place)} looks like a second header ({listed(map(repr, cells.values()), 3)})"
        if not source.path:  # its rows are matched with their answers by place, so none is left out
            raise ValueError(f"{found}. Drop the row or, if it is an example, move it down.")
        log.warning("%s, and is left out.", found)
    if not rows:
        return ()
    source.leave_out_below_header(rows)
    return tuple(tuple(cells.items()) for cells in rows)


def _name_unread_columns(source: Source, asked: SimpleNamespace) -> None:
    """A first column without a name is a saved index, and needs no word."""
    if asked.inputs or asked.image_column:
        return
    header, ignored = source.header, asked.ignore or []
    unnamed = set(header.names[1:]) - {*header.others(()), *(n for e in ignored for n in header.select(e, "ignore"))}
    unnamed = {name for name in unnamed if not name.startswith("__index_level_")}
    if unnamed and source.is_one_piece:
        table = source.whole()
        unnamed = {name for name in unnamed if name not in table.names or not table.missing(name).all()}
    if unnamed := unnamed - set(roles.named_columns(asked)):
        log.warning("Columns without a name are no inputs: %s. Name them in the file.", listed(sorted(unnamed)))


def _telling_rows(piece: Table, targets: Mapping[str, str], seen: dict[str, Counter[str]]) -> Iterator[int]:
    """`seen` counts the rows that were taken for each target's labels."""
    for name, kind in targets.items():
        rows, cells = TARGET_KINDS[kind].kinds_of_label(piece, name)
        counts = seen[name]
        for code, word in enumerate(cells.words):
            # Whether spaces separate labels is settled later, so each part of a word may be one.
            labels = [word, *word.split()] if TARGET_KINDS[kind].takes_lists else [word]
            if len(counts) > MOST_CATEGORIES:
                labels = labels[1:] if len(counts) <= 2 * MOST_CATEGORIES + 1 else []
            lacking = max((ROWS_PER_LABEL - counts[label] for label in labels), default=0)
            if lacking > 0:
                found = rows[cells.codes == code][:lacking]
                counts.update(dict.fromkeys(labels, len(found)))
                yield from found
