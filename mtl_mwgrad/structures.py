"""Tensors within tuples, lists and mappings, as inputs and features may be."""

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from copy import copy
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Any], Any], values: Any, kind: type = Tensor) -> Any:
    """`values` with `function` applied to each tensor. A tensor that stands in several places stays one."""
    return function(values) if isinstance(values, kind) else _mapped(function, values, kind, {})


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


def _mapped(function: Callable[[Any], Any], values: Any, kind: type, done: dict[int, Any]) -> Any:
    if isinstance(values, kind):
        if id(values) not in done:
            done[id(values)] = function(values)
        return done[id(values)]
    if isinstance(values, MutableMapping):
        mapped = dict(values) if type(values) is dict else copy(values)
        for key, value in values.items():
            mapped[key] = _mapped(function, value, kind, done)
        return mapped
    if type(values) in (tuple, list):
        return type(values)([_mapped(function, value, kind, done) for value in values])
    if isinstance(values, tuple) and hasattr(values, "_make"):
        return values._make([_mapped(function, value, kind, done) for value in values])
    return values
