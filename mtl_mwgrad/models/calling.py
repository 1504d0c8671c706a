"""Running networks as they come: in half precision, with keyword inputs, or with layers that work in place."""

import inspect
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad import environment
from mtl_mwgrad.copies import declares_only_reading, private_copy
from mtl_mwgrad.structures import map_tensors

log = logging.getLogger(__name__)

HALF_PRECISION = (torch.float16, torch.bfloat16)
#: These layers never write to their input, so they need no copy of it.
_READ_ONLY_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Embedding, nn.LayerNorm)


# The calling convention


def run(network: nn.Module, inputs: Any, **keywords: Any) -> Any:
    """Call the network on `inputs`, in the dtype and with the arguments that it takes. `inputs` stays unchanged.

    A tuple or a dict is unpacked if `forward` has arguments for its items, unless further `keywords` are given.
    """
    dtype = weights_dtype(network)
    if _may_write_to_inputs(network):
        inputs = private_copy(inputs, lambda tensor: _copy_in_dtype(tensor, dtype))
    else:
        inputs = map_tensors(lambda tensor: in_dtype(tensor, dtype), inputs)
    if not keywords and _takes_items(network, inputs):
        return network(*inputs)
    if not keywords and _takes_keywords(network, inputs):
        return network(**inputs)
    return call_whole(network, inputs, **keywords)


def call_whole(network: nn.Module, inputs: Any, **keywords: Any) -> Any:
    """Call the network with `inputs` as its one argument. If it fails on a tuple, say how to have that unpacked."""
    try:
        return network(inputs, **keywords)
    except (TypeError, AttributeError) as error:
        if isinstance(inputs, tuple | list):
            cure = "To unpack it, give a module of your own a `forward` with several arguments that have no default"
            raise TypeError(f"{error}. The network got a tuple as its one argument. {cure}.") from error
        raise


def by_argument(network: nn.Module, inputs: Sequence[Any]) -> dict[str, Any]:
    """The items of `inputs` by the names of the arguments that they fill. It is empty if `run` does not unpack them."""
    if not _takes_items(network, inputs):
        return {}
    return dict(zip(inspect.signature(network.forward).parameters, inputs, strict=False))


def takes_tensors_only(layer: nn.Module) -> bool:
    """Whether the layer says that it takes plain tensors, or has the `forward` of one of torch's own layers."""
    forward = type(layer).forward
    is_from_torch = forward.__module__.startswith("torch.nn.modules.") and forward is not nn.Sequential.forward
    return is_from_torch or declares_only_reading(layer)


def first_layer(network: nn.Module) -> nn.Module:
    """The module that receives the inputs: the network itself, or the first in a plain Sequential."""
    return first_layer(network[0]) if type(network) is nn.Sequential and len(network) else network


def last_layer(network: nn.Module) -> nn.Module:
    """The module that gives the outputs: the network itself, or the last in a plain Sequential."""
    return last_layer(network[-1]) if type(network) is nn.Sequential and len(network) else network


def is_container(module: nn.Module) -> bool:
    """Whether it is made of other modules, and is none of torch's own layers."""
    return bool(module._modules) and not takes_tensors_only(module)


def _may_write_to_inputs(network: nn.Module) -> bool:
    if type(network) is nn.Identity:
        return False
    first = first_layer(network)
    return not (type(first) in _READ_ONLY_LAYERS or declares_only_reading(first))


def _takes_items(network: nn.Module, inputs: Any) -> bool:
    """Whether `inputs` is a sequence, and `forward` has several arguments without a default."""
    if not isinstance(inputs, tuple | list):
        return False
    arguments = inspect.signature(network.forward).parameters.values()
    positional = [argument for argument in arguments if argument.kind is argument.POSITIONAL_OR_KEYWORD]
    return sum(argument.default is argument.empty for argument in positional) > 1


def _takes_keywords(network: nn.Module, inputs: Any) -> bool:
    """Whether the keys of `inputs` are the arguments of `forward`, as they are for a Hugging Face model."""
    if not isinstance(inputs, Mapping):
        return False
    arguments = inspect.signature(network.forward).parameters
    has_all_keys = all(key in arguments for key in inputs)
    return len(arguments) > 1 and (has_all_keys or getattr(network, "main_input_name", None) in inputs)


# Precision


def weights_dtype(network: nn.Module) -> torch.dtype | None:
    """The dtype of the first floating-point parameter, if there is one."""
    return next((parameter.dtype for parameter in network.parameters() if parameter.is_floating_point()), None)


def in_dtype(tensor: Tensor, dtype: torch.dtype | None) -> Tensor:
    """Convert the tensor to or from half precision, and in no other way. Under autocast half precision stays."""
    if dtype is None or tensor.dtype == dtype or not tensor.is_floating_point():
        return tensor
    if dtype in HALF_PRECISION or (tensor.dtype in HALF_PRECISION and not is_autocast(tensor.device.type)):
        return tensor.to(dtype)
    return tensor


def widened(values: Any, network: nn.Module) -> Any:
    """A half-precision tensor in the dtype of the network that will receive it. Anything else is returned as it is."""
    is_half = isinstance(values, Tensor) and values.dtype in HALF_PRECISION
    return in_dtype(values, weights_dtype(network)) if is_half else values


def is_autocast(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


def make_trainable(networks: list[nn.Module], role: str) -> None:
    """Prepare fresh networks for training: in float32 if half-precision weights would train, with dense gradients."""
    parameters = [parameter for network in networks for parameter in network.parameters()]
    trains_in_half = any(parameter.requires_grad and parameter.dtype in HALF_PRECISION for parameter in parameters)
    if trains_in_half:
        log.info("The %s is converted to float32, because half precision would round small updates away.", role)
    for network in networks:
        for layer in network.modules():
            if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                layer.sparse = False  # the method's direction is dense, and DDP would expect a sparse one
            elif trains_in_half and any(weight.dtype in HALF_PRECISION for weight in layer.parameters(recurse=False)):
                layer.register_forward_pre_hook(_widen_floats)  # the network's code may still cast to half precision
        if trains_in_half:
            network.float()


def accept_narrow_indices(networks: list[nn.Module]) -> None:
    """Let the networks' embeddings take token ids of any integer dtype."""
    for network in networks:
        for layer in network.modules():
            if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                layer.register_forward_pre_hook(_widen_indices)


def _copy_in_dtype(tensor: Tensor, dtype: torch.dtype | None) -> Tensor:
    converted = in_dtype(tensor, dtype)
    return tensor.clone() if converted is tensor else converted


def _widen_indices(layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """An embedding takes only int32 and int64, and token ids are often stored in fewer bits."""
    if not arguments or not isinstance(arguments[0], Tensor):
        return arguments
    indices, *others = arguments
    if indices.is_floating_point() or indices.dtype in (torch.int32, torch.int64):
        return arguments
    return indices.long(), *others


def _widen_floats(layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    dtype = weights_dtype(layer)
    return map_tensors(lambda tensor: in_dtype(tensor, dtype), arguments)


# A pickled network names these two hooks. Under the package's own name, that does not depend on this file's.
_widen_indices.__module__ = "mtl_mwgrad"
_widen_floats.__module__ = "mtl_mwgrad"


# Networks from transformers and timm


def without_hub_kernels() -> AbstractContextManager[None]:
    """Make networks within this. Otherwise those from transformers would fetch code from the hub to run on CUDA."""
    return environment.variables(USE_HUB_KERNELS=os.environ.get("USE_HUB_KERNELS", "NO"))


def hidden_states(outputs: Any) -> Any:
    """The tokens or maps in the output of a Hugging Face model. Anything else is returned as it is."""
    return outputs.get("last_hidden_state", outputs) if isinstance(outputs, Mapping) else outputs


def pixel_statistics(network: nn.Module) -> tuple[list[float], list[float]] | None:
    """The mean and deviation per channel, of pixels in 0..1, that a timm network expects to be standardised by."""
    settings = getattr(network, "pretrained_cfg", None) or getattr(first_layer(network), "pretrained_cfg", None)
    if not (isinstance(settings, Mapping) and "mean" in settings and "std" in settings):
        return None
    return list(settings["mean"]), list(settings["std"])
