"""From a table's cells to its tensors: detect the columns, split the rows, fit the schema, and encode."""

import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.data.loaders import TensorRows
from mtl_mwgrad.tables import fitting, roles
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn, TargetColumn
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.keys import number_keys, word_keys
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.leaks import warn_of_leaks
from mtl_mwgrad.tables.maps.inputs import suited_to_maps
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits import rules
from mtl_mwgrad.tables.splits.record import Split, SplitRecord, UnrecordedSplit, checksum, warn_of_seen_rows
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

    def agrees_with(self, given: Inheritance, before: Inheritance) -> bool:
        """Whether the table, which came to this under `before`, would come to the same under `given`."""
        schema, targets = self.schema, {column.name: column for column in self.schema.targets}
        return given is before or (
            (not given.schema.inputs or given.schema.with_targets(()) == schema.with_targets(()))
            and all(targets.get(c.name, c) == c for c in given.schema.following(given.tasks).targets)
            and schema.following(given.tasks) == schema
            and given.split in (before.split, self.record)
        )

    def on_log_scale(self, names: Collection[str], given: Inheritance) -> "PreparedTable":
        """With those targets on a logarithmic scale, and no others. The ones that are `given` stay as they are."""
        settled = {*given.tasks, *(column.name for column in given.schema.targets)}
        targets = (
            column.scaled_to(self.rows.targets[column.name].numpy()[self.parts == TRAIN], column.name in names)
            if isinstance(column, NumberTarget) and column.name not in settled
            else column
            for column in self.schema.targets
        )
        return self._replace(schema=self.schema.with_targets(targets))


def prepare(source: Any, asked: SimpleNamespace, given: Inheritance) -> PreparedTable:
    """`asked` holds the arguments of `TableDataModule`. Only what is not `given` is detected and fitted."""
    if asked.missing_values is not None or not given.schema.inputs:
        missing_values = None if asked.missing_values is None else tuple(asked.missing_values)
        given = replace(given, schema=replace(given.schema, missing_values=missing_values))
    rule = SplitRule(**{field.name: getattr(asked, field.name) for field in fields(SplitRule)})
    table = given.schema.read_table(source, (), asked.encoding, asked.decimal, roles.named_columns(asked))
    choices = suited_to_maps(table, roles.resolved(asked, table, given), given.schema.inputs)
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
    keys = _keys(table, input_keys, schema, rule, times, given.split)
    strata = [labels for column in schema.targets if (labels := column.strata(table)) is not None]
    splitter, seen = Splitter(table, keys, times, strata, asked.stratify), given.split
    if isinstance(seen, UnrecordedSplit):
        choices = replace(choices, scales_to_steps=seen.scales_to_steps)
        seen = splitter.repeat(seen, rule, schema, _checksum(table, schema, rule)) if can_split else None
        can_split = seen is not None

    parts = record = None
    if can_split:
        parts = splitter.split(rule, seen)
        schema = _fitted(table, schema, parts == TRAIN, choices, given, set(inherited))
        if len(schema.inputs) < len(inputs):
            keys = row_keys({c.name: input_keys[c.name] for c in schema.inputs}, keys.labels, keys.own, keys.groups)
        record = SplitRecord.of(rule, keys, parts, schema, seen)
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
    table: Table,
    inputs: Mapping[str, np.ndarray],
    schema: Schema,
    rule: SplitRule,
    times: np.ndarray | None,
    seen: Split | None,
) -> RowKeys:
    labels = {column.name: column.row_keys(table) for column in schema.targets}
    if times is not None:
        labels[str(rule.time_column)] = number_keys(times, np.float64)
    own = tuple(labels)
    for column in seen.targets if isinstance(seen, SplitRecord) else ():
        # Nobody asked for this column, so it may be absent or faulty. `warn_of_seen_rows` says when that matters.
        with suppress(ValueError):
            labels[column.name] = labels[column.name] if column.name in own else column.row_keys(table)
    has_groups = rule.group_column is not None and rule.group_column in table.header
    return row_keys(inputs, labels, own, word_keys(table.categories(str(rule.group_column))) if has_groups else None)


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
