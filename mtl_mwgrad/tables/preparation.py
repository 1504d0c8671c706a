"""From a table's cells to its tensors: detect the columns, split the rows, fit the schema, and encode."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import TensorRows
from mtl_mwgrad.tables import fitting
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn, TargetColumn
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.keys import number_keys, word_keys
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.leaks import warn_of_leaks
from mtl_mwgrad.tables.maps.inputs import suited_to_maps
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits import rules
from mtl_mwgrad.tables.splits.record import SplitRecord, UnrecordedSplit, checksum, warn_of_seen_rows
from mtl_mwgrad.tables.splits.row_keys import RowKeys, row_keys
from mtl_mwgrad.tables.splits.rules import TEST, TRAIN, SplitRule
from mtl_mwgrad.tables.splits.splitter import Splitter
from mtl_mwgrad.tables.streaming import StreamedRows, encoded_rows

log = logging.getLogger(__name__)


class PreparedTable(NamedTuple):
    schema: Schema
    rows: TensorRows | StreamedRows
    keys: RowKeys
    #: Each row's part, and the record with these rows in it. Both are None if the table cannot be split.
    parts: np.ndarray | None
    record: SplitRecord | None


def prepare(table: Table, choices: Choices, rule: SplitRule, stratify: bool, given: Inheritance) -> PreparedTable:
    """Only what is not `given` is detected and fitted."""
    choices = suited_to_maps(table, choices, given.schema.inputs)
    inputs = list(given.schema.inputs) or fitting.detect_inputs(table, choices)
    if not inputs:
        raise ValueError(f"{table} has no column left as an input. Add one, or set `image_column`.")
    for kind in sorted(choices.encoders.keys() - {column.kind for column in inputs}):
        log.warning(
            "`%s_encoder` is not used, as no input is of the kind %s. Give one that kind in `columns`.", kind, kind
        )
    inherited = given.targets_for(choices.targets)
    targets = [inherited.get(name) or _detect_target(table, name, choices, given) for name in choices.targets]
    schema = replace(given.schema, inputs=tuple(inputs), targets=tuple(targets)).following(given.tasks)

    input_keys = {column.name: column.row_keys(table) for column in inputs}
    # Under a checkpoint's schema, another file can be scored as a whole without the columns that split it.
    can_split = not given.is_complete or all(name in table.header for name in rule.columns)
    times = _times(table, rule, inputs, choices) if can_split else None
    keys = _keys(table, input_keys, schema, rule, times)
    strata = [labels for column in schema.targets if (labels := column.strata(table)) is not None]
    splitter, seen = Splitter(table, keys, times, strata, stratify), given.split
    if isinstance(seen, UnrecordedSplit):
        choices = replace(choices, scales_to_steps=seen.scales_to_steps)
        seen = splitter.repeat(seen, rule, _checksum(table, schema, rule)) if can_split else None
        can_split = seen is not None

    parts = record = None
    if can_split:
        parts = splitter.split(rule, seen)
        schema = _fitted(table, schema, parts == TRAIN, choices, given, set(inherited))
        if len(schema.inputs) < len(inputs):
            keys = _keys(table, {column.name: input_keys[column.name] for column in schema.inputs}, schema, rule, times)
        record = SplitRecord.of(rule, keys, parts, seen)
        warn_of_seen_rows(record, keys, parts == TEST, "test rows")
    rows = encoded_rows(schema, table, _weights(table, choices.weight_column))
    return PreparedTable(schema, rows, keys, parts, record)


def _detect_target(table: Table, name: str, choices: Choices, given: Inheritance) -> TargetColumn:
    return TARGET_KINDS[choices.targets[name]].detect(table, name, choices, given.tasks.get(name))


def _fitted(
    table: Table, schema: Schema, train: np.ndarray, choices: Choices, given: Inheritance, inherited: set[str]
) -> Schema:
    """A target that the model has a task for needs no training labels: the table may be only for testing."""
    new = [column.name for column in schema.targets if column.name not in {*inherited, *given.tasks}]
    if (new or not given.schema.inputs) and train.sum() < 2:
        raise ValueError(f"{table} has {train.sum()} training rows. Add rows, or change the split.")
    fitting.require_labels(table, new, train)

    def fitted(column: TargetColumn) -> TargetColumn:
        if column.name in inherited or table.missing(column.name)[train].all():
            return column
        return column.fitted(table, train, choices)

    schema = schema.with_targets(map(fitted, schema.targets)).following(given.tasks)
    if not given.schema.inputs:
        schema = replace(schema, inputs=tuple(fitting.fit_inputs(table, list(schema.inputs), train, choices)))
        fitting.announce("Inputs", schema.inputs)
        warn_of_leaks(table, schema, train)
    fitting.announce("Targets", [column for column in schema.targets if column.name in new])
    return schema


def _times(table: Table, rule: SplitRule, inputs: list[InputColumn], choices: Choices) -> np.ndarray | None:
    if rule.time_column is None:
        dates = [column.name for column in inputs if isinstance(column, Date) and column.has_days]
        if dates and rule.is_random:
            log.warning(
                "If %s tells when a row happened, the random split flatters a model that must predict later rows. "
                "To test on the latest rows, make it the `time_column`.",
                dates[0],
            )
        return None
    place = table.header.place(rule.time_column)
    column = next((column for column in inputs if table.header.place(column.name) == place), None)
    return (column or fitting.detect_input(table, rule.time_column, choices)).times(table)


def _keys(
    table: Table, inputs: Mapping[str, np.ndarray], schema: Schema, rule: SplitRule, times: np.ndarray | None
) -> RowKeys:
    others = {column.name: column.row_keys(table) for column in schema.targets}
    if times is not None:
        others[str(rule.time_column)] = number_keys(times, np.float64)
    has_groups = rule.group_column is not None and rule.group_column in table.header
    return row_keys(inputs, others, word_keys(table.categories(str(rule.group_column))) if has_groups else None)


def _checksum(table: Table, schema: Schema, rule: SplitRule) -> str:
    groups = [] if rule.group_column is None else [torch.tensor(rules.read_groups(table, rule.group_column))]
    return checksum([schema.encode_inputs(table), *schema.encode_targets(table).values(), *groups])


def _weights(table: Table, name: str | None) -> Tensor | None:
    if name is None:
        return None
    weights = table.numbers(name)
    if not (is_valid := weights >= 0).all():
        table.refuse(name, ~is_valid, "is no weight. Give every row a number of at least 0.")
    if not weights.any():
        raise ValueError(f"{table}, column {name!r}: every weight is 0. Correct it, or leave out `weight_column`.")
    return torch.tensor(weights, dtype=torch.float32)
