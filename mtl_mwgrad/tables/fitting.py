"""Choosing a table's columns: detecting each input's kind, and leaving out the columns that hold nothing to learn."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.census import Census
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.class_target import LEAVE_OUT
from mtl_mwgrad.tables.columns.column import Column, InputColumn, TargetColumn
from mtl_mwgrad.tables.columns.kinds import INPUT_KINDS
from mtl_mwgrad.tables.reading.cells import Table

log = logging.getLogger(__name__)


def detect_inputs(sample: Table, closer_looks: Mapping[str, Table], choices: Choices) -> list[InputColumn]:
    """The inputs, before they are fitted. `closer_looks` has more cells of the columns that the sample leaves open."""
    tables = {name: closer_looks.get(name, sample) for name in choices.inputs}
    nested = [name for name, table in tables.items() if name not in choices.declared and _is_nested(table, name)]
    for name in nested:
        if name in choices.named or len(nested) == len(tables):
            problem = "holds lists or records within it. Flatten them into columns, or leave the column out."
            tables[name].refuse(name, ~tables[name].missing(name), problem)
    if nested:
        log.warning("Skipped as inputs, since lists or records are nested in them: %s. Flatten them.", listed(nested))

    columns = [detect_input(table, name, choices) for name, table in tables.items() if name not in nested]
    identifiers = [column for column in _skippable(columns, choices) if column.identifies_rows(tables[column.name])]
    return _without(identifiers, columns, "they only identify the rows")


def detect_input(table: Table, name: str, choices: Choices) -> InputColumn:
    """The column is of the kind that was declared for it, or else of the first that matches its cells."""
    if name in choices.declared:
        kind = INPUT_KINDS[choices.declared[name]]
    else:
        kind = next(kind for kind in INPUT_KINDS.values() if kind.matches(table, name))
    return kind.detect(table, name, choices)


def useful_inputs(census: Census, columns: list[InputColumn], choices: Choices) -> list[InputColumn]:
    """The `columns` without those that are empty or constant in the training rows."""
    candidates = _skippable(columns, choices)
    empty = [column for column in candidates if census.is_empty(column)]
    if len(empty) == len(columns):
        raise ValueError(f"{census.sample} has no column left as an input. Add one, or set `image_column`.")
    columns = _without(empty, columns, "they are empty in the training rows")
    constant = [column for column in candidates if column not in empty and census.is_constant(column)]
    return _without(constant, columns, "they are constant in the training rows")


def without_empty_targets(table: Table, kinds: dict[str, str], kept: Collection[str]) -> dict[str, str]:
    """A pattern may match a column without labels. The targets in `kept` stay whatever they hold."""
    empty = [name for name in kinds if name not in kept and table.missing(name).all()]
    if len(empty) == len(kinds):
        raise ValueError(f"{table}: every target is empty ({listed(empty)}). Add labels, or choose others.")
    if empty:
        log.warning("Skipped as targets, since they are empty: %s.", listed(empty))
    return {name: kind for name, kind in kinds.items() if name not in empty}


def require_labels(census: Census, targets: Iterable[TargetColumn]) -> None:
    """Refuse a target that training could not learn, and say how many labels are missing."""
    counts: dict[str, int] = {}
    spellings: list[str] = []
    table = census.sample
    for column in targets:
        name = column.name
        missing = column.unlabelled_rows(table)
        if census.is_empty(column):
            raise ValueError(f"{table}, column {name!r}: no training row has a label. Add some, or {LEAVE_OUT}.")
        if missing.any():
            counts[name] = missing.sum()
            spellings += table.spelled(name).distinct(missing)
    if counts:
        per_target = listed((f"{name} {count:,}" for name, count in counts.items()), 4)
        words = listed(map(repr, dict.fromkeys(spellings)))
        where = " in the sample" if table.share < 1 else ""
        log.info("%s labels are missing%s (%s): %s.", f"{sum(counts.values()):,}", where, words, per_target)


def announce(role: str, columns: Sequence[Column]) -> None:
    """Log one line for each kind of column, so that a wrong guess is seen at once."""
    for kind in dict.fromkeys(column.kind for column in columns):
        descriptions = [column.describe() for column in columns if column.kind == kind]
        log.info("%s (%s): %s.", role, kind, listed(descriptions))


def _is_nested(table: Table, name: str) -> bool:
    """Whether the cells hold records, or lists of lists. Read as text, they would pass for categories."""
    column = table.column(name)
    if column.dtype.kind != "O" or column.dtype == "string" or table.holds_lists(name):
        return False
    first_cell = next(iter(column.dropna()), None)
    return isinstance(first_cell, dict | list | tuple | np.ndarray)


def _skippable(columns: list[InputColumn], choices: Choices) -> list[InputColumn]:
    return [column for column in columns if column.name not in choices.named]


def _without(skipped: list[InputColumn], columns: list[InputColumn], reason: str) -> list[InputColumn]:
    """A table's only inputs are never skipped: they must be what the user meant."""
    if not skipped or len(skipped) == len(columns):
        return columns
    names = dict.fromkeys(column.name for column in skipped)
    log.warning("Skipped as inputs, since %s: %s. To keep one, give its kind in `columns`.", reason, listed(names))
    return [column for column in columns if column.name not in names]
