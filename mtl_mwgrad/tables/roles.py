"""Which of a table's columns are targets and which are inputs, from the names and patterns that the user gave."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.pixels import Pixels
from mtl_mwgrad.tables.fitting import without_empty_targets
from mtl_mwgrad.tables.inheritance import Inheritance
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.names import Header, is_pattern, matching

T = TypeVar("T")


@dataclass(frozen=True)
class ColumnArguments:
    """The arguments of `TableDataModule` that speak of columns."""

    targets: dict[str, str]
    inputs: list[str] | None
    ignore: list[str] | None
    categorical: list[str] | None
    columns: dict[str, str] | None
    positive: dict[str, str | int | bool] | None
    log_targets: list[str] | None
    split_column: str | None
    group_column: str | None
    time_column: str | None
    weight_column: str | None
    image_column: str | None
    image_size: int
    image_channels: int
    text_encoder: str | None
    image_encoder: str | None
    finetune: bool
    max_tokens: int
    photo_size: int | None
    ignore_index: int | dict[str, int] | None
    map_size: int | None

    def names(self) -> list[str]:
        """The names and patterns by which the file's header is recognised."""
        lists = self.targets, self.inputs, self.categorical, self.columns, self.time_column and [self.time_column]
        return [*(name for names in lists for name in names or ()), *self._reserved()]

    def resolved(self, table: Table, given: Inheritance) -> Choices:
        header, inputs = table.header, [column.name for column in given.schema.inputs]
        encoders = {
            kind: name for kind, name in {"text": self.text_encoder, "image": self.image_encoder}.items() if name
        }
        for column in (*given.schema.embedded, *given.schema.finetuned):
            column.require_as_asked(encoders.get(column.kind), self.finetune)
        if given.is_complete:
            kinds = self._among(stored={column.name: column.kind for column in given.schema.targets})
            header.require([*kinds, *inputs])
            # The time column may be no input, and is then not in the schema.
            times = [name for name in [self.time_column] if name and name in header]
            present = {entry: kind for entry, kind in (self.columns or {}).items() if entry in header}
            declared = _per_column(header, present, "columns", times)
            return Choices(kinds, tuple(inputs), declared, weight_column=self.weight_column)
        kinds, chosen = self._roles(header)
        for name in kinds.keys() & inputs:
            raise ValueError(f"The column {name!r} is an input of the model, so it cannot be a target. Leave it out.")
        inputs = inputs or ([self.image_column] if self.image_column else chosen)
        header.require([*kinds, *inputs, *filter(None, [self.split_column])])
        kinds = without_empty_targets(table, kinds, {*self.targets, *given.tasks})

        used = [*kinds, *inputs, *filter(None, [self.time_column])]
        declared = _per_column(header, dict.fromkeys(self.categorical or [], "category"), "categorical", used)
        declared |= _per_column(header, self.columns or {}, "columns", used)
        declared |= {self.image_column: Pixels.kind} if self.image_column else {}
        by_dtype = {name: "category" for name in used if table.column(name).dtype == "category"}
        logarithmic = dict.fromkeys(self.log_targets or [], True)
        return Choices(
            targets=kinds,
            inputs=tuple(inputs),
            declared=by_dtype | declared,
            named=frozenset([*self.targets, *(self.inputs or []), *declared]),
            positive=_per_target(header, self.positive or {}, "positive", kinds, "binary"),
            log_targets=frozenset(_per_target(header, logarithmic, "log_targets", kinds, "regression")),
            weight_column=self.weight_column,
            image_size=self.image_size,
            image_channels=self.image_channels,
            encoders=encoders,
            finetune=self.finetune,
            max_tokens=self.max_tokens,
            photo_size=self.photo_size,
            ignore_index=self.ignore_index,
            map_size=self.map_size,
        )

    def _reserved(self) -> list[str]:
        """The columns that are no inputs, unless `inputs` names them."""
        return [name for name in (self.image_column, self.split_column, self.group_column, self.weight_column) if name]

    def _roles(self, header: Header) -> tuple[dict[str, str], list[str]]:
        """Each target's kind, and the inputs.

        A column that you name exactly is never matched by a pattern, and neither is a reserved one. The patterns of
        `ignore` choose first, then those of `targets`, then those of `inputs`.
        """

        def selected(entries: list[str], argument: str, skip: Collection[int]) -> list[str]:
            return list(dict.fromkeys(name for entry in entries for name in header.select(entry, argument, skip)))

        inputs = self.inputs or []
        named = [*self.targets, *inputs]
        ignored = _places(header, selected(self.ignore or [], "ignore", _places(header, named)))
        for name in (name for name in named if ignored.intersection(header.places(name))):
            raise ValueError(f"The column {name!r} is in `ignore`, and is a target or an input. Give it one role.")
        aside = ignored | _places(header, self._reserved())
        kinds = _matched(header, self.targets, "targets", aside | _places(header, named))
        taken = aside | _places(header, kinds)
        return kinds, selected(inputs, "inputs", taken | _places(header, inputs)) if inputs else header.others(taken)

    def _among(self, stored: dict[str, str]) -> dict[str, str]:
        """The checkpoint's targets that are asked for. A pattern stands for the columns that it matched then."""
        for entry in (entry for entry in self.targets if entry not in stored and not is_pattern(entry)):
            raise ValueError(f"The checkpoint has no target {entry!r}. Its targets are: {listed(stored)}.")
        asked = {name for entry in self.targets for name in ([entry] if entry in stored else matching(entry, stored))}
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
