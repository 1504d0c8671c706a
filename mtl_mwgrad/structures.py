"""Tensors within tuples, lists and mappings, as inputs and features may be."""

from collections import UserDict
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from copy import copy
from typing import Any

from torch import Tensor


def map_tensors(
    function: Callable[[Any], Any], values: Any, kind: type = Tensor, others: Callable[[Any], Any] | None = None
) -> Any:
    """`values` with `function` applied to each tensor. A tensor that stands in several places stays one.

    `others` is applied to whatever is neither a tensor nor one of those containers.
    """
    return function(values) if isinstance(values, kind) else _mapped(function, values, kind, others, {})


def tensors_in(values: Any) -> list[Tensor]:
    """Each distinct tensor, in the order in which `map_tensors` meets them."""
    found: list[Tensor] = []
    map_tensors(lambda tensor: found.append(tensor) or tensor, values)  # type: ignore[func-returns-value]
    return found


def zip_tensors(function: Callable[[tuple[Tensor, ...]], Any], structures: Sequence[Any]) -> Any:
    """One structure from several that are alike. `function` joins the tensors that stand in the same place."""
    return with_tensors(structures[0], map(function, zip(*map(tensors_in, structures), strict=True)))


def with_tensors(values: Any, tensors: Iterable[Any]) -> Any:
    """The inverse of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), values)


def _mapped(
    function: Callable[[Any], Any], values: Any, kind: type, others: Callable[[Any], Any] | None, done: dict[int, Any]
) -> Any:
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
    if isinstance(values, tuple) and hasattr(values, "_make"):
        return values._make([_mapped(function, value, kind, others, done) for value in values])
    return values if others is None else others(values)
