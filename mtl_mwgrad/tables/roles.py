"""Which of a table's columns are targets and which are inputs, from the names and patterns that the user gave."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.pixels import Pixels
from mtl_mwgrad.tables.fitting import without_empty_targets
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.names import Header, is_pattern, matching

if TYPE_CHECKING:
    from mtl_mwgrad.tables.datamodule import TableDataModule

T = TypeVar("T")


def named_columns(data: TableDataModule) -> list[str]:
    """The names and patterns by which the file's header is recognised."""
    lists = data.targets, data.inputs, data.categorical, data.columns, data.time_column and [data.time_column]
    return [*(name for names in lists for name in names or ()), *_reserved(data)]


def resolved(data: TableDataModule, table: Table, given: Inheritance) -> Choices:
    header, inputs = table.header, [column.name for column in given.schema.inputs]
    encoders = {kind: name for kind, name in [("text", data.text_encoder), ("image", data.image_encoder)] if name}
    for column in (*given.schema.embedded, *given.schema.finetuned):
        column.require_as_asked(encoders.get(column.kind), data.finetune)
    if given.is_complete:
        kinds = _among(data, stored={column.name: column.kind for column in given.schema.targets})
        header.require([*kinds, *inputs])
        # The time column may be no input, and is then not in the schema.
        times = [name for name in [data.time_column] if name and name in header]
        present = {entry: kind for entry, kind in (data.columns or {}).items() if entry in header}
        declared = _per_column(header, present, "columns", times)
        return Choices(kinds, tuple(inputs), declared, weight_column=data.weight_column)
    kinds, chosen = _roles(data, header)
    for name in kinds.keys() & inputs:
        raise ValueError(f"The column {name!r} is an input of the model, so it cannot be a target. Leave it out.")
    inputs = inputs or ([data.image_column] if data.image_column else chosen)
    header.require([*kinds, *inputs, *filter(None, [data.split_column])])
    kinds = without_empty_targets(table, kinds, {*data.targets, *given.tasks})

    used = [*kinds, *inputs, *filter(None, [data.time_column])]
    declared = _per_column(header, dict.fromkeys(data.categorical or [], "category"), "categorical", used)
    declared |= _per_column(header, data.columns or {}, "columns", used)
    declared |= {data.image_column: Pixels.kind} if data.image_column else {}
    by_dtype = {name: "category" for name in used if table.column(name).dtype == "category"}
    logarithmic = dict.fromkeys(data.log_targets or [], True)
    found: dict[str, Any] = {
        "targets": kinds,
        "inputs": tuple(inputs),
        "declared": by_dtype | declared,
        "named": frozenset([*data.targets, *(data.inputs or []), *declared]),
        "positive": _per_target(header, data.positive or {}, "positive", kinds, "binary"),
        "log_targets": frozenset(_per_target(header, logarithmic, "log_targets", kinds, "regression")),
        "encoders": encoders,
    }
    return Choices(**{f.name: getattr(data, f.name) for f in fields(Choices) if hasattr(data, f.name)} | found)


def _reserved(data: TableDataModule) -> list[str]:
    """The columns that are no inputs, unless `inputs` names them."""
    return [name for name in (data.image_column, data.split_column, data.group_column, data.weight_column) if name]


def _roles(data: TableDataModule, header: Header) -> tuple[dict[str, str], list[str]]:
    """Each target's kind, and the inputs.

    A column that you name exactly is never matched by a pattern, and neither is a reserved one. The patterns of
    `ignore` choose first, then those of `targets`, then those of `inputs`.
    """

    def selected(entries: list[str], argument: str, skip: Collection[int]) -> list[str]:
        return list(dict.fromkeys(name for entry in entries for name in header.select(entry, argument, skip)))

    inputs = data.inputs or []
    named = [*data.targets, *inputs]
    ignored = _places(header, selected(data.ignore or [], "ignore", _places(header, named)))
    for name in (name for name in named if ignored.intersection(header.places(name))):
        raise ValueError(f"The column {name!r} is in `ignore`, and is a target or an input. Give it one role.")
    aside = ignored | _places(header, _reserved(data))
    kinds = _matched(header, data.targets, "targets", aside | _places(header, named))
    taken = aside | _places(header, kinds)
    return kinds, selected(inputs, "inputs", taken | _places(header, inputs)) if inputs else header.others(taken)


def _among(data: TableDataModule, stored: dict[str, str]) -> dict[str, str]:
    """The checkpoint's targets that are asked for. A pattern stands for the columns that it matched then."""
    for entry in (entry for entry in data.targets if entry not in stored and not is_pattern(entry)):
        raise ValueError(f"The checkpoint has no target {entry!r}. Its targets are: {listed(stored)}.")
    asked = {name for entry in data.targets for name in ([entry] if entry in stored else matching(entry, stored))}
    return {name: kind for name, kind in stored.items() if name in asked}


def _per_column(header: Header, entries: Mapping[str, T], argument: str, names: Collection[str]) -> dict[str, T]:
    """What `entries`, whose keys are names or patterns, give for each of the columns `names`."""
    patterns = {entry: value for entry, value in entries.items() if entry not in header}
    found = _matched(header, patterns, argument, ()) | {name: entries[name] for name in entries.keys() - patterns}
    values = {header.place(name): value for name, value in found.items()}
    return {name: values[place] for name in names if (place := header.place(name)) in values}


def _per_target(
    header: Header, entries: Mapping[str, T], argument: str, kinds: Mapping[str, str], kind: str
) -> dict[str, T]:
    """The same for the targets of one `kind`, which are all that the entries may name."""
    names = [name for name in kinds if kinds[name] == kind]
    for entry in entries:
        if not _places(header, header.select(entry, argument)) & _places(header, names):
            raise ValueError(f"`{argument}` names {entry!r}, which is no {kind} target. Those are: {listed(names)}.")
    return _per_column(header, entries, argument, names)


def _matched(header: Header, entries: Mapping[str, T], argument: str, skip: Collection[int]) -> dict[str, T]:
    """Each column that `entries` name or match, with its value. No pattern matches the places in `skip`."""
    values: dict[str, T] = {}
    for entry, value in entries.items():
        for name in header.select(entry, argument, skip):
            if values.setdefault(name, value) != value:
                raise ValueError(f"Patterns in `{argument}` make {name!r} both {values[name]} and {value}. Narrow one.")
    return values


def _places(header: Header, names: Iterable[str]) -> set[int]:
    return {place for name in names for place in header.places(name)}
