"""Finding columns by name or by pattern."""

import unicodedata
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase

from mtl_mwgrad.checks import listed, suggestion


def column_name(header: object) -> str:
    return " ".join(str(header).replace("\ufeff", "").split())


def column_key(header: object) -> str:
    """Headers match whatever their letter case and spacing."""
    return _spelling(header).casefold()


def _spelling(header: object) -> str:
    return unicodedata.normalize("NFC", column_name(header))


def is_pattern(name: str) -> bool:
    return any(sign in str(name) for sign in "*?[")


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """As in a shell. If nothing matches, brackets are tried as part of the name, and then any letter case."""
    for form in (_spelling, column_key):
        for glob in (form(pattern), form(pattern).replace("[", "[[]")):
            if found := [name for name in names if fnmatchcase(form(name), glob)]:
                return found
    return []


class Header:
    """The column names of `owner`, which is how messages call the table."""

    def __init__(self, headers: Iterable[object], owner: str) -> None:
        self.names, self.owner = [column_name(header) for header in headers], owner
        self._by_spelling: dict[str, list[int]] = {}
        self._by_key: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            self._by_spelling.setdefault(_spelling(name), []).append(place)
            self._by_key.setdefault(column_key(name), []).append(place)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in self._by_key

    def places(self, name: str) -> list[int]:
        """The exact spelling wins over one in another letter case."""
        return self._by_spelling.get(_spelling(name)) or self._by_key.get(column_key(name), [])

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
        """Each name has a column of its own: where `t` is absent, `T` must not stand for both."""
        seen: dict[int, str] = {}
        for name in names:
            if (other := seen.setdefault(self.place(name), name)) != name:
                raise ValueError(
                    f"{self.owner} has one column for both {other!r} and {name!r}. Add the other, or name it once."
                )

    def select(self, entry: str, argument: str, skip: Collection[int] = ()) -> list[str]:
        """`entry` itself if a column has that name, or else the columns it matches, but for the places in `skip`."""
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
        """A column without a name is a saved index."""
        unnamed = (not name or (name.startswith("Unnamed: ") and name[9:].isdigit()) for name in self.names)
        return [self.names[place] for place, blank in enumerate(unnamed) if not blank and place not in skip]
