"""The second half of preparing a table: split its rows, fit the schema on the training rows, and encode all rows."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch

from mtl_mwgrad.data.loaders import TensorRows
from mtl_mwgrad.tables import components, fitting, id_effects
from mtl_mwgrad.tables.census import Census
from mtl_mwgrad.tables.columns.column import Column
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.detection import DetectedTable
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.encoding import encoded_rows
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.leaks import warn_of_leaks
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.row_keys import RowKeys
from mtl_mwgrad.tables.splits.rules import TEST, TRAIN
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from mtl_mwgrad.tables.streaming import StreamedRows, cells_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PreparedTable:
    """A table as a model takes it.

    Args:
        rows: All rows, in the table's order.
        parts: Each row's part, or None if the table is not split.
        seen: The rows that the model has seen so far.
        record: The rows that it will have seen once it has trained on this table.
    """

    schema: Schema
    rows: TensorRows | StreamedRows
    keys: RowKeys
    parts: np.ndarray | None
    seen: SplitRecord | None
    record: SplitRecord | None

    def agrees_with(self, given: Inheritance, before: Inheritance) -> bool:
        """Whether the table, which was prepared with the inheritance `before`, would come out the same with `given`."""
        if given is before:
            return True
        if given.schema.inputs and given.schema.with_targets(()) != self.schema.with_targets(()):
            return False
        own = {column.name: column for column in self.schema.targets}
        if any(own.get(column.name, column) != column for column in given.schema.following(given.tasks).targets):
            return False
        if self.schema.following(given.tasks) != self.schema:
            return False
        if given.seen == self.record:
            return True
        # How a stored record is converted may depend on whether this is the model's own run.
        is_converted_alike = given.is_complete == before.is_complete or not (given.seen and given.seen.unconverted)
        return given.seen == before.seen and is_converted_alike

    def on_log_scale(self, names: Collection[str], given: Inheritance) -> "PreparedTable":
        """With the named targets on a logarithmic scale, and no others. Those that are `given` stay as they are."""
        settled = {*given.tasks, *(column.name for column in given.schema.targets)}
        targets = []
        for column in self.schema.targets:
            if isinstance(column, NumberTarget) and column.name not in settled:
                labels = self.rows.targets[column.name].numpy()[self.parts == TRAIN]
                column = column.scaled_to(labels, column.name in names)
            targets.append(column)
        return replace(self, schema=self.schema.with_targets(targets))

    def with_components(self, count: int | None, given: Inheritance) -> "PreparedTable":
        """With so many principal components in place of the numbers, unless the inputs are `given`."""
        if given.schema.inputs or not count:
            return self
        rows = components.some(torch.from_numpy(np.flatnonzero(self.parts == TRAIN)), len(self.schema.slots))
        scaled = TableEncoder.of(self.schema).scaled(cells_of(self.rows.inputs)[rows])
        log.info("The %s numbers are replaced by their %s leading principal components.", scaled.shape[1], count)
        return replace(self, schema=replace(self.schema, components=components.projection(scaled, count)))


def prepare(table: DetectedTable) -> PreparedTable:
    """Only the columns that the table has not inherited are fitted."""
    asked = table.asked
    given = table.given
    source = table.sample.source
    if not (table.can_split and given.splits):
        rows, _ = encoded_rows(table.schema, source, asked.weight_column)
        return PreparedTable(table.schema, rows, table.splitter.keys, None, given.seen, given.seen)

    schema, keys, parts = _split_and_fitted(table)
    record = SplitRecord.of(asked.rule, keys, parts, schema, table.followed)
    record.warn_of_blind_spot(keys, parts == TEST, "test rows")
    rows, ids = encoded_rows(schema, source, asked.weight_column)
    if ids:
        train = parts == TRAIN
        if rows.weights is not None:
            train &= (rows.weights > 0).numpy()
        cells = cells_of(rows.inputs).numpy()
        schema = id_effects.fill_in(schema, cells, rows.targets, ids, train, keys, asked.time_column)
    prepared = PreparedTable(schema, rows, keys, parts, given.seen, record).with_components(asked.components, given)
    if not source.is_one_piece:  # the sample may lack the lowest label
        prepared = prepared.on_log_scale(table.choices.log_targets, given)
    return prepared


def _split_and_fitted(table: DetectedTable) -> tuple[Schema, RowKeys, np.ndarray]:
    """The fitted schema, the rows' keys by its inputs, and each row's part."""
    parts = table.splitter.split(table.followed)
    census = _census(table, parts)
    if not table.given.schema.inputs and (parts == TRAIN).sum() > 1:
        useful = fitting.useful_inputs(census, list(table.schema.inputs), table.choices)
        if len(useful) < len(table.schema.inputs):
            table = table.with_inputs(useful)
            if not table.splitter.keys.is_listed:  # a ruling must give the same parts again, from the new keys
                parts = table.splitter.split(table.followed)
            if not np.array_equal(census.train, parts == TRAIN):
                census = _census(table, parts)
    return _fitted(table, census), table.splitter.keys, parts


def _census(table: DetectedTable, parts: np.ndarray) -> Census:
    """Of the columns that are still to be fitted."""
    inherited = table.given.targets_for(table.choices.targets)
    columns: list[Column] = [column for column in table.schema.targets if column.name not in inherited]
    if not table.given.schema.inputs:
        columns += table.schema.inputs
    return Census(table.sample.source, table.sample.table, table.sample.places, parts == TRAIN, columns)


def _fitted(table: DetectedTable, census: Census) -> Schema:
    given = table.given
    choices = table.choices
    sample = table.sample.table
    train = census.train[table.sample.places]
    inherited = given.targets_for(choices.targets)
    # A target that the model has a task for needs no training labels: the table may be only for testing.
    new = [column for column in table.schema.targets if column.name not in {*inherited, *given.tasks}]
    if (new or not given.schema.inputs) and train.sum() < 2:
        raise ValueError(f"{sample} has {train.sum()} training rows. Add rows, or change the split.")
    fitting.require_labels(census, new)

    targets = []
    for column in table.schema.targets:
        if column.name not in inherited and not census.is_empty(column):
            column = column.fitted(*census.cells(column), choices)
        targets.append(column)
    schema = table.schema.with_targets(targets).following(given.tasks)

    if not given.schema.inputs:
        inputs = tuple(column.fitted(*census.cells(column), choices) for column in schema.inputs)
        without_effects = replace(schema, inputs=inputs)
        copies = table.splitter.keys.copies[table.sample.places]
        schema = id_effects.with_signals(without_effects, sample, train, copies, set(choices.declared))
        fitting.announce("Inputs", schema.inputs)
        warn_of_leaks(sample, without_effects, train)
    new_names = {column.name for column in new}
    fitting.announce("Targets", [column for column in schema.targets if column.name in new_names])
    return schema
