"""How torch's functions must behave while a frozen network runs with adapters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from mtl_mwgrad.models.calling import is_autocast


def requiring_gradient(tensor: Tensor) -> Tensor:
    """The same values in a tensor that needs a gradient, if they are floats."""
    return tensor + tensor.new_zeros((), requires_grad=True) if tensor.is_floating_point() else tensor


class AdapterMode(TorchFunctionMode):
    """Takes linear layers and attention out of vmap, under which their fused kernels are missing or faulty.

    Outside vmap it is needed too: any such mode keeps torch's transformer layers off their fast path, which would skip
    the adapters' hooks.

    Args:
        mapped: Under vmap, any tensor that has the axis of particles. Otherwise None.
        embeddings_need_gradient: Make the outputs of embeddings need a gradient, as token ids cannot.
    """

    def __init__(self, mapped: Tensor | None, embeddings_need_gradient: bool) -> None:
        super().__init__()
        self.mapped = mapped
        self.embeddings_need_gradient = embeddings_need_gradient
        self.outside_vmap: list[Callable[..., Tensor]] = []
        if mapped is not None:
            self.outside_vmap += [F.linear, F.scaled_dot_product_attention]
            if is_autocast(mapped.device.type):  # under vmap these take no mixed dtypes
                self.outside_vmap += [F.batch_norm, F.conv1d, F.conv2d, F.conv3d]

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        if function in self.outside_vmap:
            return _OutsideVmap.apply(self.mapped, function, list(keywords), *arguments, *keywords.values())
        if self.mapped is not None and function is F.multi_head_attention_forward:
            keywords = keywords | {"need_weights": True}  # it then computes the attention without a fused kernel
        outputs = function(*arguments, **keywords)
        if self.embeddings_need_gradient and function in (F.embedding, F.embedding_bag):
            return requiring_gradient(outputs)
        return outputs


class _OutsideVmap(torch.autograd.Function):
    """`apply(mapped, function, names, *values)` calls the function on plain tensors. The last values go by name.

    The first argument is always mapped, so torch runs only the rule for vmap, and autograd follows what that does.
    """

    @staticmethod
    def forward(*arguments: Any) -> None:
        """Never runs."""

    @staticmethod
    def setup_context(*arguments: Any) -> None:  # type: ignore[override]
        """Never runs."""

    @staticmethod
    def vmap(  # type: ignore[override]
        info: Any, axes: tuple[Any, ...], mapped: Tensor, function: Any, names: list[str], *values: Any
    ) -> tuple[Tensor, int | None]:
        """Returns the outputs, and their axis of particles if they have one."""
        # Each value's axis of particles. A value that is a tuple, such as a stride, has a tuple of None.
        value_axes = [axis if isinstance(axis, int) else None for axis in axes[3:]]
        num_positional = len(values) - len(names)

        def call(*given: Any) -> Tensor:
            keywords = dict(zip(names, given[num_positional:], strict=True))
            return function(*given[:num_positional], **keywords)

        if all(axis is None for axis in value_axes):
            return call(*values), None
        if function is F.linear and num_positional and all(axis is None for axis in value_axes[1:]):
            # Only the inputs differ between the particles, so one product serves them all.
            return call(values[0].movedim(value_axes[0], 0), *values[1:]), 0
        by_value = []
        for value, axis in zip(values, value_axes, strict=True):
            by_value.append([value] * info.batch_size if axis is None else value.unbind(axis))
        return torch.stack([call(*own) for own in zip(*by_value, strict=True)]), 0
