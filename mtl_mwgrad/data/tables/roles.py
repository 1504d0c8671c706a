"""Which of a table's columns are targets, inputs and categories."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mtl_mwgrad.data.reading.names import Header


class Roles(NamedTuple):
    targets: dict[str, str]  # name to kind
    inputs: list[str]
    categorical: set[str]  # in the spelling of `targets` and `inputs`
    named: set[str]  # asked for one by one, so that it would be wrong to skip them


def _target_kinds(header: Header, targets: Mapping[str, str], skip: Collection[int]) -> dict[str, str]:
    """A column's own entry wins over a pattern that covers it."""
    skip = {*skip, *_places(header, targets)}
    kinds: dict[str, str] = {}
    for entry, kind in targets.items():
        for name in header.select(entry, "targets", skip):
            if kinds.setdefault(name, kind) != kind:
                raise ValueError(f"Patterns in `targets` make {name!r} both {kinds[name]} and {kind}. Narrow one.")
    return kinds


def assign_roles(
    header: Header,
    targets: Mapping[str, str],
    inputs: list[str] | None,
    categorical: list[str],
    ignore: list[str],
    reserved: list[str],
) -> Roles:
    """Names claim their columns first. Patterns then take from the rest: `ignore`, `targets`, `inputs`, in turn."""

    def selected(entries: list[str], argument: str, skip: Collection[int]) -> list[str]:
        return list(dict.fromkeys(name for entry in entries for name in header.select(entry, argument, skip)))

    named = [*targets, *(inputs or [])]
    ignored = _places(header, selected(ignore, "ignore", _places(header, named)))
    for name in (name for name in named if ignored.intersection(header.places(name))):
        raise ValueError(f"The column {name!r} is in `ignore`, and is a target or an input. Give it one role.")
    aside = ignored | _places(header, reserved)
    kinds = _target_kinds(header, targets, aside | _places(header, inputs or []))
    taken = aside | _places(header, kinds)
    chosen = selected(inputs, "inputs", taken | _places(header, inputs)) if inputs else header.others(taken)
    declared = _places(header, selected(categorical, "categorical", aside - _places(header, named)))
    categories = {name for name in [*kinds, *chosen] if declared.intersection(header.places(name))}
    return Roles(kinds, chosen, categories, set(named))


def _places(header: Header, names: Iterable[str]) -> set[int]:
    return {place for name in names for place in header.places(name)}
