"""Opening a table for a DataModule, and taking the rows that its schema is decided on."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables import roles
from mtl_mwgrad.tables.arguments import TableArguments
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
    """The rows of a `source` that fit into memory together, as a `table`, and their `places` among all rows."""

    source: Source
    table: Table
    places: np.ndarray


def sample_of(asked: TableArguments, given: Inheritance) -> tuple[Sample, Schema]:
    """The sample, and the `given` schema with what has been found out about the file."""
    schema = given.schema
    is_new = not schema.inputs
    if asked.missing_values is not None:
        schema = replace(schema, missing_values=tuple(asked.missing_values))
    source = schema.open(asked.source, (), asked.encoding, asked.decimal, roles.named_columns(asked))
    targets, inputs = roles.targets_and_inputs(asked, source.header, given)
    source.keep([*targets, *inputs, *_further_columns(asked, given)])
    source.expect_several_passes()
    if is_new:
        schema = _keeping_declared_values(schema, source)
        schema = replace(schema, header_rows=_second_header(source))
        _warn_of_unnamed_columns(source, asked)
    taken = {name: Counter[str]() for name in targets}
    table, places = source.sample(lambda piece: _rows_of_rare_labels(piece, targets, taken))
    return Sample(source, table, places), schema


def with_declared_kinds(choices: Choices, sample: Sample) -> Choices:
    """What the file's header says of a column holds, unless the user has said otherwise."""
    table = sample.table
    kinds = sample.source.declared_kinds()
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


def _further_columns(asked: TableArguments, given: Inheritance) -> list[str]:
    """The columns that weigh or split the rows, and those by which the model's record knows them."""
    names = [asked.split_column, asked.group_column, asked.time_column, asked.weight_column]
    if given.seen is not None:
        for rule in given.seen.needed_rules:
            names += [rule.split_column, rule.group_column]
        names += [column.name for column in given.seen.targets]
    return [name for name in names if name]


def _keeping_declared_values(schema: Schema, source: Source) -> Schema:
    """A category such as `none` that the file's header lists is no missing value, here or in a later table."""
    declared = set(map(str.lower, source.declared_values())) - {"?"}
    if schema.missing_values is not None or declared.isdisjoint(MISSING_VALUES):
        return schema
    spellings = [word for word in MISSING_VALUES if word not in declared]
    source.options["missing_values"] = spellings
    return replace(schema, missing_values=tuple(spellings))


def _second_header(source: Source) -> tuple[tuple[tuple[str, str], ...], ...]:
    """Leave out the rows, such as one of units, that belong to the header. They are returned as a schema holds them."""
    first = source.beginning()
    rows = header_rows(first)
    for place, cells in enumerate(rows):
        found = f"{first.row(place)} looks like a second header ({listed(map(repr, cells.values()), 3)})"
        if not source.path:  # the rows of a table in memory are matched with their answers by place
            raise ValueError(f"{found}. Drop the row or, if it is an example, move it down.")
        log.warning("%s, and is left out.", found)
    if rows:
        source.leave_out_below_header(rows)
    return tuple(tuple(cells.items()) for cells in rows)


def _warn_of_unnamed_columns(source: Source, asked: TableArguments) -> None:
    if asked.inputs or asked.image_column:
        return
    header = source.header
    unnamed = set(header.names[1:]).difference(header.others(()))  # a first column without a name is a saved index
    for entry in asked.ignore or []:
        unnamed.difference_update(header.select(entry, "ignore"))
    unnamed = {name for name in unnamed if not name.startswith("__index_level_")}
    if unnamed and source.is_one_piece:
        table = source.whole()
        unnamed = {name for name in unnamed if name not in table.names or not table.missing(name).all()}
    unnamed.difference_update(roles.named_columns(asked))
    if unnamed:
        log.warning("Columns without a name are no inputs: %s. Name them in the file.", listed(sorted(unnamed)))


def _rows_of_rare_labels(piece: Table, targets: Mapping[str, str], taken: dict[str, Counter[str]]) -> Iterator[int]:
    """The places of the rows that the sample must have. `taken` counts those of each label, over all pieces."""
    for name, kind in targets.items():
        rows, cells = TARGET_KINDS[kind].kinds_of_label(piece, name)
        counts = taken[name]
        for code, word in enumerate(cells.words):
            labels = _labels_to_count(word, TARGET_KINDS[kind].takes_lists, len(counts))
            lacking = max((ROWS_PER_LABEL - counts[label] for label in labels), default=0)
            if lacking > 0:
                found = rows[cells.codes == code][:lacking]
                counts.update(dict.fromkeys(labels, len(found)))
                yield from found


def _labels_to_count(word: str, takes_lists: bool, counted: int) -> list[str]:
    """The labels that a cell's `word` may stand for, or fewer once more are `counted` than a target may have."""
    # Whether spaces separate the labels of a list is settled later, so each part of a word may be one.
    parts = word.split() if takes_lists else []
    if counted <= MOST_CATEGORIES:
        return [word, *parts]
    return parts if counted <= 2 * MOST_CATEGORIES + 1 else []
