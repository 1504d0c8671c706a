"""Copies of arguments, so that what one particle or one loss does to them reaches no other."""

from collections.abc import Callable
from copy import deepcopy
from numbers import Number
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from mtl_mwgrad.structures import map_tensors


def private_copy(values: Any, of_tensor: Callable[[Tensor], Tensor] = Tensor.clone) -> Any:
    """A deep copy of `values`, in which `of_tensor` has made each tensor. So gradients still flow through it."""
    return map_tensors(of_tensor, values, others=lambda value: _copied_object(value, Tensor.clone))


def hides_gradients(values: Any) -> bool:
    """Whether an object other than a tuple, a list or a mapping holds a tensor that takes a gradient."""
    hidden: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        hidden.append(tensor)
        return tensor

    map_tensors(lambda tensor: tensor, values, others=lambda value: _copied_object(value, note))
    return any(tensor.requires_grad for tensor in hidden)


def _copied_object(value: Any, of_tensor: Callable[[Tensor], Tensor]) -> Any:
    if value is None or isinstance(value, Number | str | bytes | nn.Module):
        return value
    try:
        with _TensorsBy(of_tensor):
            return deepcopy(value)
    except TypeError as error:
        raise TypeError(
            f"Each particle and each loss gets its own copy of the batch, and a {type(value).__name__} in it cannot be "
            f"copied: {error}. Leave it out, or give it a __deepcopy__ that returns itself if nothing changes it."
        ) from error


class _TensorsBy(TorchFunctionMode):
    """`deepcopy` refuses a tensor that has a graph. Within this, `copy` copies it instead."""

    def __init__(self, copy: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.copy = copy

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.copy(args[0]) if func is Tensor.__deepcopy__ else func(*args, **kwargs or {})
