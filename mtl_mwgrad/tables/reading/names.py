"""Finding columns by name or by pattern."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from fnmatch import fnmatchcase
from functools import lru_cache

from mtl_mwgrad.checks import listed, suggestion

#: What pandas calls a blank header, and what Arrow calls a DataFrame's index that has no name.
_UNNAMED = re.compile(r"Unnamed: [0-9]+(\.[0-9]+)?|__index_level_[0-9]+__")


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def column_name(header: object) -> str:
    """A header's cell without stray spaces, line breaks and byte-order marks."""
    return " ".join(str(header).replace("\ufeff", "").split())


def column_key(header: object) -> str:
    """Equal for headers that differ only in letter case, spaces and underscores. x1_1 and x11 stay apart."""
    return re.sub(r"(?<![0-9])[ _]+|[ _]+(?![0-9 _])", "", _caseless(header)).replace("_", " ")


def _caseless(header: object) -> str:
    return _spelling(header).casefold()


def _spelling(header: object) -> str:
    return unicodedata.normalize("NFC", column_name(header))


def is_pattern(name: str) -> bool:
    """Whether the name has a sign that a shell would expand."""
    return any(sign in str(name) for sign in "*?[")


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """The names that match, as in a shell. If none does, brackets are taken literally, and then case is ignored."""
    for form in (_spelling, _caseless):
        for glob in (form(pattern), form(pattern).replace("[", "[[]")):
            found = [name for name in names if fnmatchcase(form(name), glob)]
            if found:
                return found
    return []


class _Lookup(dict[str, list[int]]):
    """From a name to the places of the columns that it finds. Each name is searched for only once."""

    def __init__(self, headers: tuple[str, ...]) -> None:
        # A blank header gets the name that pandas gives it, so that `ignore` can name it either way.
        self.names = [column_name(header) or f"Unnamed: {place}" for place, header in enumerate(headers)]
        #: For each way to compare names, from the strictest to the loosest: the places of the names in that form.
        self._places: dict[Callable[[object], str], dict[str, list[int]]] = {}
        for form in (_spelling, _caseless, column_key):
            self._places[form] = {}
            for place, name in enumerate(self.names):
                self._places[form].setdefault(form(name), []).append(place)
        #: What `Header.require` has given, by the names that it was asked for.
        self.required: dict[tuple[str, ...], list[int]] = {}

    def __missing__(self, name: str) -> list[int]:
        found = (places.get(form(name)) for form, places in self._places.items())
        places = next(filter(None, found), [])
        if isinstance(name, str):  # as keys, the names 1 and True would be one
            self[name] = places
        return places


#: The files of a folder have the same header, and so have the rows that a model is asked about one after another.
_lookup = lru_cache(maxsize=16)(_Lookup)


class Header:
    """The names of a table's columns.

    Args:
        owner: What messages call the table.
    """

    def __init__(self, headers: Iterable[object], owner: str) -> None:
        self.owner = owner
        self._lookup = _lookup(tuple(map(str, headers)))
        self.names = self._lookup.names

    def __contains__(self, name: str) -> bool:
        return bool(self.places(name))

    def places(self, name: str) -> list[int]:
        """The exact spelling wins over another letter case, and that over other spaces and underscores."""
        return self._lookup[name]

    def place(self, name: str) -> int:
        """Refuses a name that finds no column, or several."""
        places = self._lookup[name]
        if not places:
            raise ValueError(
                f"{self.owner} has no column {name!r}.{suggestion(str(name), self.names)} "
                f"It has: {listed(self.names, 20)}."
            )
        if len(places) > 1:
            first = self.names[places[0]]
            second = self.names[places[1]]
            cure = "Rename one." if first == second else f"Write {first!r} or {second!r}."
            raise ValueError(f"{self.owner}: columns {places[0] + 1} and {places[1] + 1} are both {name!r}. {cure}")
        return places[0]

    def require(self, names: Iterable[str]) -> list[int]:
        """The names' places. Each needs a column of its own: a table with only `T` does not serve for `t` too."""
        names = tuple(names)
        if names not in self._lookup.required:
            seen: dict[int, str] = {}
            for name in names:
                other = seen.setdefault(self.place(name), name)
                if other != name:
                    raise ValueError(
                        f"{self.owner} has one column for both {other!r} and {name!r}. Add the other, or name it once."
                    )
            self._lookup.required[names] = [self.place(name) for name in names]
        return self._lookup.required[names]

    def select(self, entry: str, argument: str, skip: Collection[int] = ()) -> list[str]:
        """The columns that an `entry` of the setting `argument` stands for.

        That is the column of that name, or else the fields of the record of that name, or else the columns that the
        entry matches as a pattern. Fields and matches at the places in `skip` are left out.
        """
        field = re.compile(rf"{re.escape(_caseless(entry))}\.(?![0-9]+$)")  # y.1 is what pandas calls a second y
        if entry not in self and any(field.match(_caseless(name)) for name in self.names):
            return [name for name in self.others(skip) if field.match(_caseless(name))]
        if entry in self or not is_pattern(entry):
            self.place(entry)
            return [entry]
        found = matching(entry, self.others(skip))
        if found:
            return found
        free = "column without another role" if matching(entry, self.names) else "column"
        raise ValueError(
            f"{self.owner} has no {free} that matches {entry!r} in `{argument}`.{suggestion(entry, self.names)} "
            f"Correct or remove it. The columns are: {listed(self.names, 20)}."
        )

    def others(self, skip: Collection[int]) -> list[str]:
        """The columns that are not in `skip`. One without a name is a saved index, and is left out too."""
        return [name for place, name in enumerate(self.names) if place not in skip and not is_unnamed(name)]
