"""Tensors within tuples, lists and mappings, as inputs and features may be."""

from collections import UserDict
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from copy import copy
from typing import Any

from torch import Tensor


def map_tensors(
    function: Callable[[Any], Any], values: Any, kind: type = Tensor, others: Callable[[Any], Any] | None = None
) -> Any:
    """The same structure as `values`, with `function` applied to each tensor in it.

    A tensor that stands in several places is mapped once, and its result stands in all of them.

    Args:
        function: Takes a tensor, and returns what takes its place.
        values: A tensor, or tuples, lists and mappings in any nesting.
        kind: The class of the values to map, if they are not tensors.
        others: Is applied to whatever is neither a tensor nor one of those containers. By default that stays as it is.
    """
    return function(values) if isinstance(values, kind) else _mapped(function, values, kind, others, {})


def tensors_in(values: Any) -> list[Tensor]:
    """Each distinct tensor, in the order in which `map_tensors` meets them."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, values)
    return found


def zip_tensors(function: Callable[[tuple[Tensor, ...]], Any], structures: Sequence[Any]) -> Any:
    """One structure from several that are alike. `function` joins the tensors that stand in the same place."""
    by_structure = [tensors_in(structure) for structure in structures]
    by_place = zip(*by_structure, strict=True)
    return with_tensors(structures[0], map(function, by_place))


def with_tensors(values: Any, tensors: Iterable[Any]) -> Any:
    """The same structure as `values`, with these `tensors` in place of its own, in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), values)


def _mapped(
    function: Callable[[Any], Any], values: Any, kind: type, others: Callable[[Any], Any] | None, done: dict[int, Any]
) -> Any:
    """`done` holds the result for each tensor that has been met, by the tensor's id."""
    if isinstance(values, kind):
        if id(values) not in done:
            done[id(values)] = function(values)
        return done[id(values)]
    if isinstance(values, MutableMapping):
        if others is not None and not isinstance(values, dict | UserDict):
            return others(values)  # a shallow copy of it may share its contents
        mapped = dict(values) if type(values) is dict else copy(values)
        for key, value in values.items():
            mapped[key] = _mapped(function, value, kind, others, done)
        return mapped
    if type(values) in (tuple, list):
        return type(values)([_mapped(function, value, kind, others, done) for value in values])
    if isinstance(values, tuple) and hasattr(values, "_make"):  # a named tuple
        return values._make([_mapped(function, value, kind, others, done) for value in values])
    return values if others is None else others(values)
