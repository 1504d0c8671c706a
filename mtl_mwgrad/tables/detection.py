"""The first half of preparing a table: open it, detect its columns, and survey its rows for the split."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

from mtl_mwgrad.tables import fitting, roles
from mtl_mwgrad.tables.arguments import TableArguments
from mtl_mwgrad.tables.census import closer_looks
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.maps.inputs import suited_to_maps
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.sample import Sample, sample_of, with_declared_kinds
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from mtl_mwgrad.tables.splits.splitter import Splitter
from mtl_mwgrad.tables.splits.survey import Survey

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DetectedTable:
    """A table whose cells can be read, and whose rows are known by their keys. Nothing is split or fitted yet.

    Args:
        schema: The `given` columns, and the others as they were detected.
        clock: The column that reads the `time_column`.
        followed: The record that the split must agree with.
        can_split: False if the table cannot be split as the model's own was.
    """

    asked: TableArguments
    given: Inheritance
    sample: Sample
    choices: Choices
    schema: Schema
    clock: InputColumn | None
    splitter: Splitter
    followed: SplitRecord | None
    can_split: bool

    def with_inputs(self, inputs: Collection[InputColumn]) -> "DetectedTable":
        """The same table with other inputs. Rows are known by their inputs, so they are surveyed again."""
        schema = replace(self.schema, inputs=tuple(inputs))
        splitter = _surveyed(self.sample, schema, self.clock, self.asked, self.given)
        return replace(self, schema=schema, splitter=splitter)


def detect(asked: TableArguments, given: Inheritance) -> DetectedTable:
    """Only the columns that are not `given` are detected."""
    sample, schema = sample_of(asked, given)
    choices = roles.resolved(asked, sample.table, given)
    choices = suited_to_maps(sample.table, choices, given.schema.inputs)
    if not given.schema.inputs:
        choices = with_declared_kinds(choices, sample)
    schema = _with_detected_columns(schema, sample, choices, given)
    # Under a checkpoint's schema, another file can be scored as a whole without the columns that split it.
    can_split = not given.is_complete or all(name in sample.table.header for name in asked.rule.columns)
    clock = None
    if can_split and asked.time_column is not None:
        clock = _clock(sample.table, asked.time_column, schema, choices, given)
    elif can_split and asked.rule.is_random and given.splits:
        _warn_of_dates(schema)
    splitter = _surveyed(sample, schema, clock, asked, given)
    return DetectedTable(asked, given, sample, choices, schema, clock, splitter, given.seen, can_split)


def _with_detected_columns(schema: Schema, sample: Sample, choices: Choices, given: Inheritance) -> Schema:
    inputs = list(schema.inputs)
    if not inputs:
        inputs = fitting.detect_inputs(sample.table, closer_looks(sample.source, sample.table, choices.inputs), choices)
    if not inputs:
        raise ValueError(f"{sample.table} has no column left as an input. Add one, or set `image_column`.")
    for kind in sorted(choices.encoders.keys() - {column.kind for column in inputs}):
        log.warning(
            "`%s_encoder` is not used, as no input is of the kind %s. Give one that kind in `columns`.", kind, kind
        )
    inherited = given.targets_for(choices.targets)
    targets = []
    for name, kind in choices.targets.items():
        if name in inherited:
            targets.append(inherited[name].answered(choices))
        else:
            targets.append(TARGET_KINDS[kind].detect(sample.table, name, choices, given.tasks.get(name)))
    return replace(schema, inputs=tuple(inputs), targets=tuple(targets)).following(given.tasks)


def _clock(table: Table, name: str, schema: Schema, choices: Choices, given: Inheritance) -> InputColumn | None:
    """The column that reads the times. If nothing is split, they only help to know the rows, and may be faulty."""
    place = table.header.place(name)
    same_inputs = [column for column in schema.inputs if table.header.place(column.name) == place]
    try:
        column = same_inputs[0] if same_inputs else fitting.detect_input(table, name, choices)
        column.times(table)
    except ValueError:
        if given.splits:
            raise
        return None
    return column


def _warn_of_dates(schema: Schema) -> None:
    dates = [column.name for column in schema.inputs if isinstance(column, Date) and column.has_days]
    if dates:
        log.warning(
            "If %s tells when a row happened, the random split flatters a model that must predict later rows. "
            "To test on the latest rows, make it the `time_column`.",
            dates[0],
        )


def _surveyed(
    sample: Sample, schema: Schema, clock: InputColumn | None, asked: TableArguments, given: Inheritance
) -> Splitter:
    return Survey(schema, asked.rule, asked.stratify, clock, given.seen).splitter(sample.source, sample.table)
