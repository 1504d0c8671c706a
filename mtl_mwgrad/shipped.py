"""Marks the classes whose behaviour this package vouches for. A user's subclass of one is not marked."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

_SHIPPED: set[type] = set()


def shipped(cls: Class) -> Class:
    """A network takes tensors and never writes to them, a task's methods take the shortcuts of `ShippedTask`, and a
    DataModule takes plain values and keeps each as an attribute.
    """
    _SHIPPED.add(cls)
    return cls


def is_shipped(value: object, method: str | None = None) -> bool:
    """Whether a class or an object's class is marked, or else the class that gives it its `method`."""
    cls = value if isinstance(value, type) else type(value)
    return (cls if method is None else defining_class(cls, method)) in _SHIPPED


def defining_class(cls: type, method: str) -> type:
    return next(base for base in cls.__mro__ if method in vars(base))
