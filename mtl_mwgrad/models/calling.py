"""Running networks as they come: in half precision, with keyword inputs, or with layers that work in place."""

import inspect
import logging
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad import environment
from mtl_mwgrad.copies import private_copy
from mtl_mwgrad.shipped import defining_class, is_shipped
from mtl_mwgrad.structures import map_tensors

log = logging.getLogger(__name__)

HALF_PRECISION = (torch.float16, torch.bfloat16)
#: These never write to their input, so they need no copy of it.
_READ_ONLY = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Embedding, nn.LayerNorm)


def run(network: nn.Module, inputs: Any) -> Any:
    """`network(inputs)`, in the dtype and the calling convention that the network takes. `inputs` stays unchanged."""
    first = first_layer(network)
    needs_copy = not (type(first) in _READ_ONLY or type(network) is nn.Identity or is_shipped(first))
    dtype = weights_dtype(network)

    def prepared(tensor: Tensor) -> Tensor:
        converted = in_dtype(tensor, dtype)
        return converted.clone() if needs_copy and converted is tensor else converted

    inputs = private_copy(inputs, prepared) if needs_copy else map_tensors(prepared, inputs)
    if _takes_items(network, inputs):
        return network(*inputs)
    return network(**inputs) if _takes_keywords(network, inputs) else call_whole(network, inputs)


def call_whole(network: nn.Module, inputs: Any) -> Any:
    try:
        return network(inputs)
    except (TypeError, AttributeError) as error:
        if isinstance(inputs, tuple | list):
            cure = "To unpack it, give a module of your own a `forward` with several arguments that have no default"
            raise TypeError(f"{error}. The network got a tuple as its one argument. {cure}.") from error
        raise


def without_hub_kernels() -> AbstractContextManager[None]:
    """While networks are made. Otherwise transformers would fetch code from the hub once they run on CUDA."""
    return environment.variables(USE_HUB_KERNELS=os.environ.get("USE_HUB_KERNELS", "NO"))


def weights_dtype(network: nn.Module) -> torch.dtype | None:
    """The dtype of the first floating-point parameter, if there is one."""
    return next((parameter.dtype for parameter in network.parameters() if parameter.is_floating_point()), None)


def in_dtype(tensor: Tensor, dtype: torch.dtype | None) -> Tensor:
    """Convert to or from half precision. Under autocast a half-precision tensor is meant, and stays."""
    if dtype is None or tensor.dtype == dtype or not tensor.is_floating_point():
        return tensor
    if dtype in HALF_PRECISION or (tensor.dtype in HALF_PRECISION and not is_autocast(tensor.device.type)):
        return tensor.to(dtype)
    return tensor


def widened(values: Any, network: nn.Module) -> Any:
    """A half-precision tensor in the dtype of the network that will receive it. Anything else is returned as it is."""
    is_half = isinstance(values, Tensor) and values.dtype in HALF_PRECISION
    return in_dtype(values, weights_dtype(network)) if is_half else values


def make_trainable(networks: list[nn.Module], role: str) -> None:
    """Prepare fresh networks for the step: float32 where half-precision weights would train, and dense gradients."""
    parameters = [parameter for network in networks for parameter in network.parameters()]
    trains_in_half = any(parameter.requires_grad and parameter.dtype in HALF_PRECISION for parameter in parameters)
    if trains_in_half:
        log.info("The %s is converted to float32, because half precision would round small updates away.", role)
    for network in networks:
        for layer in network.modules():
            if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                layer.sparse = False  # the method's direction is dense, and DDP would expect a sparse one
                layer.register_forward_pre_hook(_widen_indices)
            elif trains_in_half and any(weight.dtype in HALF_PRECISION for weight in layer.parameters(recurse=False)):
                layer.register_forward_pre_hook(_widen_floats)  # the network's code may still cast to half precision
        if trains_in_half:
            network.float()


def hidden_states(outputs: Any) -> Any:
    """The tokens or maps in the output of a Hugging Face model. Anything else is returned as it is."""
    return outputs.get("last_hidden_state", outputs) if isinstance(outputs, Mapping) else outputs


def pixel_statistics(network: nn.Module) -> tuple[list[float], list[float]] | None:
    """The mean and deviation per channel, of pixels in 0..1, that a timm network expects to be standardised by."""
    settings = getattr(network, "pretrained_cfg", None) or getattr(first_layer(network), "pretrained_cfg", None)
    if not (isinstance(settings, Mapping) and "mean" in settings and "std" in settings):
        return None
    return list(settings["mean"]), list(settings["std"])


def last_layer(network: nn.Module) -> nn.Module:
    return last_layer(network[-1]) if type(network) is nn.Sequential and len(network) else network


def first_layer(network: nn.Module) -> nn.Module:
    """The module that receives the inputs: the network itself, or the first in a plain Sequential."""
    return first_layer(network[0]) if type(network) is nn.Sequential and len(network) else network


def takes_tensors_only(layer: nn.Module) -> bool:
    """Whether it is this package's, or runs as one of torch's layers does."""
    owner = defining_class(type(layer), "forward")
    return is_shipped(layer) or (getattr(nn, owner.__name__, None) is owner and owner is not nn.Sequential)


def by_argument(network: nn.Module, inputs: Any) -> Any:
    """If `run` unpacks the `inputs`, a dict of them by the arguments that they fill."""
    if not _takes_items(network, inputs):
        return inputs
    return dict(zip(inspect.signature(network.forward).parameters, inputs, strict=False))


def _takes_items(network: nn.Module, inputs: Any) -> bool:
    """Whether `inputs` is a sequence, and `forward` cannot do with one argument."""
    if not isinstance(inputs, tuple | list):
        return False
    arguments = inspect.signature(network.forward).parameters.values()
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in arguments) > 1


def _takes_keywords(network: nn.Module, inputs: Any) -> bool:
    """Whether the keys of `inputs` are the arguments of `forward`, as they are for a Hugging Face model."""
    if not isinstance(inputs, Mapping):
        return False
    arguments = inspect.signature(network.forward).parameters
    names_all = all(key in arguments for key in inputs)
    return len(arguments) > 1 and (names_all or getattr(network, "main_input_name", None) in inputs)


def is_autocast(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


def _widen_indices(layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """An embedding takes only int32 and int64, and token ids are often stored in fewer bits."""
    if not arguments or not isinstance(indices := arguments[0], Tensor):
        return arguments
    is_accepted = indices.is_floating_point() or indices.dtype in (torch.int32, torch.int64)
    return arguments if is_accepted else (indices.long(), *arguments[1:])


def _widen_floats(layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    dtype = weights_dtype(layer)
    return map_tensors(lambda tensor: in_dtype(tensor, dtype), arguments)
