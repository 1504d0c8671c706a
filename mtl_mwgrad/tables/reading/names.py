"""Finding columns by name or by pattern."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from fnmatch import fnmatchcase

from mtl_mwgrad.checks import listed, suggestion

#: What pandas calls a blank header, and what Arrow calls a DataFrame's index that has no name.
_UNNAMED = re.compile(r"Unnamed: [0-9]+(\.[0-9]+)?|__index_level_[0-9]+__")


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def column_name(header: object) -> str:
    return " ".join(str(header).replace("\ufeff", "").split())


def column_key(header: object) -> str:
    """Equal for headers that differ only in letter case, spaces and underscores. x1_1 and x11 stay apart."""
    return re.sub(r"(?<![0-9])[ _]+|[ _]+(?![0-9 _])", "", _caseless(header)).replace("_", " ")


def _caseless(header: object) -> str:
    return _spelling(header).casefold()


def _spelling(header: object) -> str:
    return unicodedata.normalize("NFC", column_name(header))


def is_pattern(name: str) -> bool:
    return any(sign in str(name) for sign in "*?[")


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """As in a shell. If nothing matches, brackets are tried as part of the name, and then any letter case."""
    for form in (_spelling, _caseless):
        for glob in (form(pattern), form(pattern).replace("[", "[[]")):
            if found := [name for name in names if fnmatchcase(form(name), glob)]:
                return found
    return []


class Header:
    """The column names of `owner`, which is how messages call the table."""

    def __init__(self, headers: Iterable[object], owner: str) -> None:
        self.owner = owner
        # A blank header gets the name that pandas gives it, so that `ignore` can name it either way.
        self.names = [column_name(header) or f"Unnamed: {place}" for place, header in enumerate(headers)]
        self._places: dict[Callable[[object], str], dict[str, list[int]]] = {}
        for form in (_spelling, _caseless, column_key):
            places = self._places[form] = {}
            for place, name in enumerate(self.names):
                places.setdefault(form(name), []).append(place)

    def __contains__(self, name: str) -> bool:
        return bool(self.places(name))

    def places(self, name: str) -> list[int]:
        """The exact spelling wins over another letter case, and that over other spaces and underscores."""
        return next((found for form, places in self._places.items() if (found := places.get(form(name)))), [])

    def place(self, name: str) -> int:
        places = self.places(name)
        if not places:
            raise ValueError(
                f"{self.owner} has no column {name!r}.{suggestion(str(name), self.names)} "
                f"It has: {listed(self.names, 20)}."
            )
        if len(places) > 1:
            first, second = (self.names[place] for place in places[:2])
            cure = "Rename one." if first == second else f"Write {first!r} or {second!r}."
            raise ValueError(f"{self.owner}: columns {places[0] + 1} and {places[1] + 1} are both {name!r}. {cure}")
        return places[0]

    def require(self, names: Iterable[str]) -> None:
        """No two names may find the same column: where `t` is absent, `T` must not stand for both."""
        seen: dict[int, str] = {}
        for name in names:
            if (other := seen.setdefault(self.place(name), name)) != name:
                raise ValueError(
                    f"{self.owner} has one column for both {other!r} and {name!r}. Add the other, or name it once."
                )

    def select(self, entry: str, argument: str, skip: Collection[int] = ()) -> list[str]:
        """`entry` itself if a column has that name, or else the columns it matches, but for the places in `skip`.

        A record's name matches its fields.
        """
        field = re.compile(rf"{re.escape(_caseless(entry))}\.(?![0-9]+$)")  # y.1 is what pandas calls a second y
        if entry not in self and any(field.match(_caseless(name)) for name in self.names):
            return [name for name in self.others(skip) if field.match(_caseless(name))]
        if entry in self or not is_pattern(entry):
            self.place(entry)
            return [entry]
        if found := matching(entry, self.others(skip)):
            return found
        free = "column without another role" if matching(entry, self.names) else "column"
        raise ValueError(
            f"{self.owner} has no {free} that matches {entry!r} in `{argument}`.{suggestion(entry, self.names)} "
            f"Correct or remove it. The columns are: {listed(self.names, 20)}."
        )

    def others(self, skip: Collection[int]) -> list[str]:
        """The columns that are not in `skip`. One without a name is a saved index, and is left out too."""
        return [name for place, name in enumerate(self.names) if place not in skip and not is_unnamed(name)]
