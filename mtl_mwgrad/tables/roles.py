"""Which of a table's columns are targets and which are inputs, from the names and patterns that the user gave.

`asked` holds the arguments of `TableDataModule`.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from types import SimpleNamespace
from typing import Any, TypeVar

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import MOST_CATEGORIES
from mtl_mwgrad.tables.columns.photo import Pixels
from mtl_mwgrad.tables.fitting import without_empty_targets
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.names import Header, is_pattern, matching

T = TypeVar("T")


def named_columns(asked: SimpleNamespace) -> list[str]:
    """The names and patterns by which the file's header is recognised."""
    lists = asked.targets, asked.inputs, asked.categorical, asked.columns, asked.time_column and [asked.time_column]
    return [*(name for names in lists for name in names or ()), *_reserved(asked)]


def targets_and_inputs(asked: SimpleNamespace, header: Header, given: Inheritance) -> tuple[dict[str, str], list[str]]:
    """Each target's kind, and the columns that may become inputs."""
    inputs = [column.name for column in given.schema.inputs]
    if given.is_complete:
        kinds = _among(asked, stored={column.name: column.kind for column in given.schema.targets})
        header.require([*kinds, *inputs])
        return kinds, inputs
    kinds, chosen = _roles(asked, header)
    for name in kinds.keys() & inputs:
        raise ValueError(f"The column {name!r} is an input of the model, so it cannot be a target. Leave it out.")
    inputs = inputs or ([asked.image_column] if asked.image_column else chosen)
    header.require([*kinds, *inputs, *filter(None, [asked.split_column])])
    return kinds, inputs


def resolved(asked: SimpleNamespace, table: Table, given: Inheritance) -> Choices:
    header, (kinds, inputs) = table.header, targets_and_inputs(asked, table.header, given)
    encoders = {kind: name for kind, name in [("text", asked.text_encoder), ("image", asked.image_encoder)] if name}
    for column in (*given.schema.embedded, *given.schema.finetuned):
        column.require_as_asked(encoders.get(column.kind), asked.finetune)
    if given.is_complete:
        # The time column may be no input, and is then not in the schema.
        times = [name for name in [asked.time_column] if name and name in header]
        present = {entry: kind for entry, kind in (asked.columns or {}).items() if entry in header}
        declared = _per_column(header, present, "columns", times)
        return Choices(kinds, tuple(inputs), declared, weight_column=asked.weight_column)
    kinds = without_empty_targets(table, kinds, {*asked.targets, *given.tasks})

    used = [*kinds, *inputs, *filter(None, [asked.time_column])]
    declared = _per_column(header, dict.fromkeys(asked.categorical or [], "category"), "categorical", used)
    declared |= _per_column(header, asked.columns or {}, "columns", used)
    declared |= {asked.image_column: Pixels.kind} if asked.image_column else {}
    undetected = () if given.is_new else ("id", "tags", "vector")
    by_dtype = {
        name: "id" if name in inputs and table.column(name).nunique() > MOST_CATEGORIES and given.is_new else "category"
        for name in used
        if table.column(name).dtype == "category"
    }
    logarithmic = dict.fromkeys(asked.log_targets or [], True)
    found: dict[str, Any] = {
        "targets": kinds,
        "inputs": tuple(inputs),
        "declared": by_dtype | declared,
        "named": frozenset([*asked.targets, *(asked.inputs or []), *declared]),
        "positive": _per_target(header, asked.positive or {}, "positive", kinds, "binary"),
        "log_targets": frozenset(_per_target(header, logarithmic, "log_targets", kinds, "regression")),
        "encoders": encoders,
        "undetected": undetected,
    }
    return Choices(**{f.name: getattr(asked, f.name) for f in fields(Choices) if hasattr(asked, f.name)} | found)


def _reserved(asked: SimpleNamespace) -> list[str]:
    """The columns that are no inputs, unless `inputs` names them."""
    return [name for name in (asked.image_column, asked.split_column, asked.group_column, asked.weight_column) if name]


def _roles(asked: SimpleNamespace, header: Header) -> tuple[dict[str, str], list[str]]:
    """Each target's kind, and the inputs.

    A column that you name exactly is never matched by a pattern, and neither is a reserved one. The patterns of
    `ignore` choose first, then those of `targets`, then those of `inputs`.
    """

    def selected(entries: list[str], argument: str, skip: Collection[int]) -> list[str]:
        return list(dict.fromkeys(name for entry in entries for name in header.select(entry, argument, skip)))

    inputs = asked.inputs or []
    named = [*asked.targets, *inputs]
    ignored = _places(header, selected(asked.ignore or [], "ignore", _places(header, named)))
    for name in (name for name in named if ignored.intersection(header.places(name))):
        raise ValueError(f"The column {name!r} is in `ignore`, and is a target or an input. Give it one role.")
    aside = ignored | _places(header, _reserved(asked))
    kinds = _matched(header, asked.targets, "targets", aside | _places(header, named))
    taken = aside | _places(header, kinds)
    return kinds, selected(inputs, "inputs", taken | _places(header, inputs)) if inputs else header.others(taken)


def _among(asked: SimpleNamespace, stored: dict[str, str]) -> dict[str, str]:
    """The checkpoint's targets that are asked for. A pattern stands for the columns that it matched then."""
    for entry in (entry for entry in asked.targets if entry not in stored and not is_pattern(entry)):
        raise ValueError(f"The checkpoint has no target {entry!r}. Its targets are: {listed(stored)}.")
    wanted = {name for entry in asked.targets for name in ([entry] if entry in stored else matching(entry, stored))}
    return {name: kind for name, kind in stored.items() if name in wanted}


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
