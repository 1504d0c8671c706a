"""Copies of arguments, so that what one particle or one loss does to them reaches no other."""

from collections.abc import Callable
from copy import deepcopy
from numbers import Number
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from mtl_mwgrad.structures import map_tensors

Forward = TypeVar("Forward", bound=Callable[..., Any])


def only_reads_tensors(forward: Forward) -> Forward:
    """Declare that a `forward` method takes plain tensors and never writes to them, so that it needs no copy of them.

    The declaration belongs to the method. A subclass that inherits the method keeps it, and a subclass that overrides
    the method gets a copy of its inputs, as every other network does.
    """
    forward.only_reads_tensors = True  # type: ignore[attr-defined]
    return forward


def declares_only_reading(network: nn.Module) -> bool:
    """Whether the network's `forward` is decorated with `only_reads_tensors`."""
    return getattr(network.forward, "only_reads_tensors", False)


def private_copy(values: Any, copy_tensor: Callable[[Tensor], Tensor] = Tensor.clone) -> Any:
    """A deep copy of `values`, through which gradients still flow.

    `copy_tensor` copies the tensors in tuples, lists and mappings. Tensors inside other objects are cloned.
    """
    return map_tensors(copy_tensor, values, others=lambda value: _copied_object(value, Tensor.clone))


def hides_gradients(values: Any) -> bool:
    """Whether an object other than a tuple, a list or a mapping holds a tensor that takes a gradient."""
    hidden: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        hidden.append(tensor)
        return tensor

    map_tensors(lambda tensor: tensor, values, others=lambda value: _copied_object(value, note))
    return any(tensor.requires_grad for tensor in hidden)


def _copied_object(value: Any, copy_tensor: Callable[[Tensor], Tensor]) -> Any:
    if value is None or isinstance(value, Number | str | bytes | nn.Module):
        return value
    try:
        with _CopyingTensors(copy_tensor):
            return deepcopy(value)
    except TypeError as error:
        raise TypeError(
            f"Each particle and each loss gets its own copy of the batch, and a {type(value).__name__} in it cannot be "
            f"copied: {error}. Leave it out, or give it a __deepcopy__ that returns itself if nothing changes it."
        ) from error


class _CopyingTensors(TorchFunctionMode):
    """Within this mode, `deepcopy` copies each tensor with `copy_tensor`. By itself it refuses one that has a graph."""

    def __init__(self, copy_tensor: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.copy_tensor = copy_tensor

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function is Tensor.__deepcopy__:
            return self.copy_tensor(arguments[0])
        return function(*arguments, **(keywords or {}))
