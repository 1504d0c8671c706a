"""How a pickle names a public class: as `mtl_mwgrad.NAME`, whichever file defines it."""

from typing import Any

import mtl_mwgrad


class PicklesByPublicName:
    """A base for public classes, so that their pickles outlive a move to another file."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        create, arguments, *state = tuple(super().__reduce_ex__(max(protocol, 2)))
        if is_public(type(self)):
            return (mtl_mwgrad._new, (type(self).__name__,), *state)
        return (create, arguments, *state)


def is_ours(named: object) -> bool:
    """Whether this package defines the class or function."""
    return str(getattr(named, "__module__", "")).partition(".")[0] == "mtl_mwgrad"


def is_public(cls: type) -> bool:
    """Whether the class is one that users import from `mtl_mwgrad`. Their subclasses are not."""
    return is_ours(cls) and getattr(mtl_mwgrad, cls.__name__, None) is cls
