"""Which of a table's columns are targets and which are inputs, from the names and patterns that the user gave.

In every function, `asked` holds the arguments of `TableDataModule`, and `given` is what a model has settled already.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.arguments import TableArguments
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.category import MOST_CATEGORIES, Category
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.columns.text import Text
from mtl_mwgrad.tables.fitting import without_empty_targets
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.names import Header, is_pattern, matching

Value = TypeVar("Value")


def named_columns(asked: TableArguments) -> list[str]:
    """The names and patterns by which the file's header is recognised."""
    names = [*asked.targets, *(asked.inputs or []), *asked.columns]
    return names + _those_set(asked.time_column) + _reserved(asked)


def targets_and_inputs(asked: TableArguments, header: Header, given: Inheritance) -> tuple[dict[str, str], list[str]]:
    """Each target's kind, and the columns that may become inputs."""
    inputs = [column.name for column in given.schema.inputs]
    if given.is_complete:
        targets = _stored_targets(asked, {column.name: column.kind for column in given.schema.targets})
        header.require([*targets, *inputs])
        return targets, inputs

    targets, asked_inputs = _asked_roles(asked, header)
    both = [name for name in targets if name in inputs]
    if both:
        raise ValueError(f"The column {both[0]!r} is an input of the model, so it cannot be a target. Leave it out.")
    if not inputs:
        inputs = [asked.image_column] if asked.image_column else asked_inputs
    header.require([*targets, *inputs, *_those_set(asked.split_column)])
    return targets, inputs


def resolved(asked: TableArguments, table: Table, given: Inheritance) -> Choices:
    """What the user has asked for, with each pattern replaced by the columns of the `table` that it matches."""
    header = table.header
    targets, inputs = targets_and_inputs(asked, header, given)
    by_kind = {Text.kind: asked.text_encoder, Photo.kind: asked.image_encoder}
    encoders = {kind: name for kind, name in by_kind.items() if name}
    for column in given.schema.pretrained:
        column.require_as_asked(encoders.get(column.kind), asked.finetune)

    if given.is_complete:
        # Only the time column may still need its kind. It need not be an input, and is then not in the schema.
        clocks = [name for name in _those_set(asked.time_column) if name in header]
        present = {entry: kind for entry, kind in asked.columns.items() if entry in header}
        declared = _per_column(header, present, "columns", clocks)
        return Choices(targets, tuple(inputs), declared, weight_column=asked.weight_column)

    targets = without_empty_targets(table, targets, kept={*asked.targets, *given.tasks})
    used = [*targets, *inputs, *_those_set(asked.time_column)]
    declared = _per_column(header, asked.columns, "columns", used)
    if asked.image_column:
        declared[asked.image_column] = Photo.kind
    logarithmic = dict.fromkeys(asked.log_targets or [], True)
    return Choices(
        targets=targets,
        inputs=tuple(inputs),
        declared=_kinds_by_dtype(table, used, inputs) | declared,
        named=frozenset([*asked.targets, *(asked.inputs or []), *declared]),
        positive=_per_target(header, asked.positive or {}, "positive", targets, "binary"),
        log_targets=frozenset(_per_target(header, logarithmic, "log_targets", targets, "regression")),
        encoders=encoders,
        weight_column=asked.weight_column,
        image_column=asked.image_column,
        image_size=asked.image_size,
        image_channels=asked.image_channels,
        finetune=asked.finetune,
        max_tokens=asked.max_tokens,
        photo_size=asked.photo_size,
        ignore_index=asked.ignore_index,
        map_size=asked.map_size,
        missing_values=asked.missing_values,
    )


def _kinds_by_dtype(table: Table, names: Iterable[str], inputs: Collection[str]) -> dict[str, str]:
    """A column with the dtype `category` is read as categories, or as ids if it is an input with too many values."""
    kinds = {}
    for name in names:
        cells = table.column(name)
        if cells.dtype == "category":
            kinds[name] = Id.kind if name in inputs and cells.nunique() > MOST_CATEGORIES else Category.kind
    return kinds


def _those_set(*names: str | None) -> list[str]:
    return [name for name in names if name]


def _reserved(asked: TableArguments) -> list[str]:
    """The columns that are no inputs, unless `inputs` names them."""
    return _those_set(asked.image_column, asked.split_column, asked.group_column, asked.weight_column)


def _asked_roles(asked: TableArguments, header: Header) -> tuple[dict[str, str], list[str]]:
    """Each target's kind, and the inputs.

    A column that is named exactly is never matched by a pattern, and neither is a reserved one. The patterns of
    `ignore` choose first, then those of `targets`, then those of `inputs`.
    """
    named = [*asked.targets, *(asked.inputs or [])]
    ignored = _places(header, _selected(header, asked.ignore or [], "ignore", skip=_places(header, named)))
    for name in named:
        if ignored.intersection(header.places(name)):
            raise ValueError(f"The column {name!r} is in `ignore`, and is a target or an input. Give it one role.")
    taken = ignored | _places(header, _reserved(asked))
    targets = _matched(header, asked.targets, "targets", skip=taken | _places(header, named))
    taken |= _places(header, targets)
    if not asked.inputs:
        return targets, header.others(taken)
    return targets, _selected(header, asked.inputs, "inputs", skip=taken | _places(header, asked.inputs))


def _stored_targets(asked: TableArguments, stored: dict[str, str]) -> dict[str, str]:
    """The checkpoint's targets that are asked for. A pattern stands for the columns that it matched in training."""
    wanted = set()
    for entry in asked.targets:
        if entry in stored:
            wanted.add(entry)
        elif is_pattern(entry):
            wanted.update(matching(entry, stored))
        else:
            raise ValueError(f"The checkpoint has no target {entry!r}. Its targets are: {listed(stored)}.")
    return {name: kind for name, kind in stored.items() if name in wanted}


def _per_column(header: Header, entries: Mapping[str, Value], argument: str, names: Iterable[str]) -> dict[str, Value]:
    """What `entries`, whose keys are names or patterns, give for each of the columns `names`. A name beats a pattern.

    `argument` is the setting that the entries come from, for an error to name.
    """
    patterns = {entry: value for entry, value in entries.items() if entry not in header}
    exact = {entry: value for entry, value in entries.items() if entry in header}
    by_name = _matched(header, patterns, argument, skip=()) | exact
    by_place = {header.place(name): value for name, value in by_name.items()}
    return {name: by_place[header.place(name)] for name in names if header.place(name) in by_place}


def _per_target(
    header: Header, entries: Mapping[str, Value], argument: str, targets: Mapping[str, str], kind: str
) -> dict[str, Value]:
    """What `entries` give for each of the `targets` of one `kind`. Every entry must match one of those."""
    names = [name for name in targets if targets[name] == kind]
    for entry in entries:
        if not _places(header, header.select(entry, argument)) & _places(header, names):
            raise ValueError(f"`{argument}` names {entry!r}, which is no {kind} target. Those are: {listed(names)}.")
    return _per_column(header, entries, argument, names)


def _matched(header: Header, entries: Mapping[str, Value], argument: str, skip: Collection[int]) -> dict[str, Value]:
    """Each column that `entries` name or match, with its value. No pattern matches the places in `skip`."""
    values: dict[str, Value] = {}
    for entry, value in entries.items():
        for name in header.select(entry, argument, skip):
            # The patterns of `categorical` come first among those of `columns`, and give way to the later ones.
            if name in values and values[name] not in (value, Category.kind):
                raise ValueError(f"Patterns in `{argument}` make {name!r} both {values[name]} and {value}. Narrow one.")
            values[name] = value
    return values


def _selected(header: Header, entries: Iterable[str], argument: str, skip: Collection[int]) -> list[str]:
    """Each column that `entries` name or match, once. No pattern matches the places in `skip`."""
    return list(_matched(header, dict.fromkeys(entries), argument, skip))


def _places(header: Header, names: Iterable[str]) -> set[int]:
    return {place for name in names for place in header.places(name)}
