"""From a table's cells to its tensors: detect the columns, split the rows, fit the schema, and encode."""

import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from mtl_mwgrad.data.loaders import TensorRows
from mtl_mwgrad.tables import components, fitting, id_effects, roles
from mtl_mwgrad.tables.census import Census, closer_looks
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import Column, InputColumn, TargetColumn
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.encoding import encoded_rows
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.leaks import warn_of_leaks
from mtl_mwgrad.tables.maps.inputs import suited_to_maps
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.source import Source
from mtl_mwgrad.tables.sample import sample_of, with_declared_kinds
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.record import SplitRecord, UnrecordedSplit, checksum, is_listed, warn_of_seen_rows
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TEST, TRAIN, SplitRule
from mtl_mwgrad.tables.splits.splitter import Splitter
from mtl_mwgrad.tables.splits.survey import surveyed
from mtl_mwgrad.tables.streaming import StreamedRows, cells_of

log = logging.getLogger(__name__)


class PreparedTable(NamedTuple):
    schema: Schema
    rows: TensorRows | StreamedRows
    keys: RowKeys
    #: Each row's part, and the record with these rows in it. They may be None if the table is not split.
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

    def with_components(self, count: int | None, given: Inheritance) -> "PreparedTable":
        """With so many principal components in place of the numbers, unless the inputs are `given`."""
        if given.schema.inputs or not count:
            return self
        rows = components.some(torch.from_numpy(np.flatnonzero(self.parts == TRAIN)), len(self.schema.slots))
        scaled = TableEncoder.of(self.schema).scaled(cells_of(self.rows.inputs)[rows])
        log.info("The %s numbers are replaced by their %s leading principal components.", scaled.shape[1], count)
        return self._replace(schema=replace(self.schema, components=components.projection(scaled, count)))


def prepare(origin: Any, asked: SimpleNamespace, given: Inheritance) -> PreparedTable:
    """`asked` holds the arguments of `TableDataModule`. Only what is not `given` is detected and fitted."""
    rule = SplitRule(**{field.name: getattr(asked, field.name) for field in fields(SplitRule)})
    source, table, sampled, schema = sample_of(origin, asked, given)
    choices = suited_to_maps(table, roles.resolved(asked, table, given), given.schema.inputs)
    if given.is_new:
        choices = with_declared_kinds(choices, source, table)
    schema = _detected(source, table, schema, choices, given)

    # Under a checkpoint's schema, another file can be scored as a whole without the columns that split it.
    can_split = not given.is_complete or all(name in table.header for name in rule.columns)
    clock = _clock(table, rule, schema.inputs, choices, given.splits) if can_split else None
    survey = partial(surveyed, source, table, rule=rule, clock=clock, given=given)
    splitter, seen = survey(schema, stratify=asked.stratify), given.split
    if isinstance(unrecorded := seen, UnrecordedSplit):
        choices, seen = replace(choices, scales_to_steps=unrecorded.scales_to_steps), None
        with suppress(*[] if given.splits else [ValueError]):
            seen = splitter.repeat(unrecorded, rule, schema, _checksum(splitter, schema, rule)) if can_split else None
        can_split = seen is not None
    assert not isinstance(seen, UnrecordedSplit)
    if not (can_split and given.splits):
        rows = encoded_rows(schema, source, choices.weight_column)[0]
        return PreparedTable(schema, rows, splitter.keys, None, None if seen is given.split else seen)

    parts = splitter.split(rule, seen)
    census = Census(source, table, sampled, parts == TRAIN, _unfitted(schema, choices, given))
    if not given.schema.inputs and (parts == TRAIN).sum() > 1:
        useful = tuple(fitting.useful_inputs(census, list(schema.inputs), choices))
        if len(useful) < len(schema.inputs):  # rows are known by the inputs that the model has
            splitter = survey(schema := replace(schema, inputs=useful), stratify=asked.stratify)
            parts = parts if is_listed(splitter.keys) else splitter.split(rule, seen)
            if not np.array_equal(census.train, parts == TRAIN):
                census = replace(census, train=parts == TRAIN, columns=_unfitted(schema, choices, given))
    keys = splitter.keys
    copies = keys._replace(groups=None).units[sampled]
    schema = _fitted(census, schema, copies, choices, given)
    del census  # its cells need not be in memory while the rows are encoded
    record = SplitRecord.of(rule, keys, parts, schema, seen)
    warn_of_seen_rows(record, keys, parts == TEST, "test rows")
    rows, ids = encoded_rows(schema, source, choices.weight_column)
    if ids:
        train = parts == TRAIN if rows.weights is None else (parts == TRAIN) & (rows.weights > 0).numpy()
        schema = id_effects.fill_in(
            schema, cells_of(rows.inputs).numpy(), rows.targets, ids, train, keys, rule.time_column
        )
    prepared = PreparedTable(schema, rows, keys, parts, record).with_components(asked.components, given)
    # The sample may lack the lowest label.
    return prepared.on_log_scale(choices.log_targets, given) if not source.is_one_piece else prepared


def _detected(source: Source, table: Table, schema: Schema, choices: Choices, given: Inheritance) -> Schema:
    inputs = list(schema.inputs) or fitting.detect_inputs(table, closer_looks(source, table, choices.inputs), choices)
    if not inputs:
        raise ValueError(f"{table} has no column left as an input. Add one, or set `image_column`.")
    for kind in sorted(choices.encoders.keys() - {column.kind for column in inputs}):
        log.warning(
            "`%s_encoder` is not used, as no input is of the kind %s. Give one that kind in `columns`.", kind, kind
        )
    inherited = {name: column.answered(choices) for name, column in given.targets_for(choices.targets).items()}
    targets = [inherited.get(name) or _detect_target(table, name, choices, given) for name in choices.targets]
    return replace(schema, inputs=tuple(inputs), targets=tuple(targets)).following(given.tasks)


def _detect_target(table: Table, name: str, choices: Choices, given: Inheritance) -> TargetColumn:
    return TARGET_KINDS[choices.targets[name]].detect(table, name, choices, given.tasks.get(name))


def _unfitted(schema: Schema, choices: Choices, given: Inheritance) -> list[Column]:
    inherited = given.targets_for(choices.targets)
    targets = [column for column in schema.targets if column.name not in inherited]
    return [*targets, *(() if given.schema.inputs else schema.inputs)]


def _fitted(census: Census, schema: Schema, copies: np.ndarray, choices: Choices, given: Inheritance) -> Schema:
    """A target that the model has a task for needs no training labels: the table may be only for testing."""
    table = census.sample
    train = census.train[census.sampled]
    inherited = given.targets_for(choices.targets)
    new = [column.name for column in schema.targets if column.name not in {*inherited, *given.tasks}]
    if (new or not given.schema.inputs) and train.sum() < 2:
        raise ValueError(f"{table} has {train.sum()} training rows. Add rows, or change the split.")
    fitting.require_labels(census, [column for column in schema.targets if column.name in new])

    def fitted(column: TargetColumn) -> TargetColumn:
        if column.name in inherited or census.is_empty(column):
            return column
        return column.fitted(*census.cells(column), choices)

    schema = schema.with_targets(map(fitted, schema.targets)).following(given.tasks)
    if not given.schema.inputs:
        inputs = tuple(column.fitted(*census.cells(column), choices) for column in schema.inputs)
        plain = replace(schema, inputs=inputs)
        settled = set(choices.inputs if "id" in choices.undetected else choices.declared)
        schema = id_effects.with_signals(plain, table, train, copies, settled)
        fitting.announce("Inputs", schema.inputs)
        warn_of_leaks(table, plain, train)
    fitting.announce("Targets", [column for column in schema.targets if column.name in new])
    return schema


def _clock(
    table: Table, rule: SplitRule, inputs: Collection[InputColumn], choices: Choices, splits: bool
) -> InputColumn | None:
    """The column that reads the times. If nothing is split, they only help to know the rows, and may be faulty."""
    if rule.time_column is None:
        dates = [column.name for column in inputs if isinstance(column, Date) and column.has_days]
        if dates and rule.is_random and splits:
            log.warning(
                "If %s tells when a row happened, the random split flatters a model that must predict later rows. "
                "To test on the latest rows, make it the `time_column`.",
                dates[0],
            )
        return None
    place = table.header.place(rule.time_column)
    column = next((column for column in inputs if table.header.place(column.name) == place), None)
    with suppress(*[] if splits else [ValueError]):
        (column := column or fitting.detect_input(table, rule.time_column, choices)).times(table)
        return column
    return None


def _checksum(splitter: Splitter, schema: Schema, rule: SplitRule) -> str:
    table = splitter.table.whole()
    groups = [] if rule.group_column is None else [torch.tensor(splitter.groups(rule.group_column))]
    return checksum([schema.encode_inputs(table), *schema.encode_targets(table).values(), *groups])
