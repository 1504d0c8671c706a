"""Calling the factories of a user's networks, and checking what they make."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from torch import nn

from mtl_mwgrad.models import calling
from mtl_mwgrad.models.shared_mlp import SharedMLP
from mtl_mwgrad.tasks.task import Task

Factory = Callable[[], nn.Module]
#: From one particle's outputs by task name, and the batch, to one number.
Loss = Callable[..., Any]


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """The parameters that move. Tied ones count once."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def looped(trunks: list[nn.Module]) -> nn.ModuleList:
    if len(trunks) > 1 and any(isinstance(layer, SharedMLP) for layer in trunks[0].modules()):
        warnings.warn(
            f"The {len(trunks)} particles do not share the matrices of this SharedMLP, because it is subclassed, "
            "wrapped or altered, or follows adapters. Each has a full set, which takes more memory and time. To share "
            "them, use SharedMLP itself as the trunk, and put other layers in the backbone or the heads.",
            stacklevel=4,
        )
    return nn.ModuleList(trunks)


def fed_by(backbone: nn.Module | None, task_names: list[str], trunk: Callable[..., nn.Module]) -> Factory:
    """Fill in what the trunk's factory leaves open: the backbone's sizes, and the tasks' names."""
    known = {"in_features": getattr(backbone, "feature_dim", None), "task_names": task_names}
    known["stage_channels"] = getattr(backbone, "stage_channels", None)
    for name, parameter in inspect.signature(trunk).parameters.items():
        if known.get(name) is not None and parameter.default in (None, parameter.empty):
            trunk = partial(trunk, **{name: known[name]})
    return trunk


def checked(what: str, modules: Iterable[nn.Module], freeze: bool = False) -> list[nn.Module]:
    """What a factory made for each particle, checked and ready to train."""
    made = list(modules)
    if not all(isinstance(module, nn.Module) for module in made):
        raise TypeError(f"The {what} must be an nn.Module, and its factory returned {type(made[0]).__name__}.")
    particles = nn.ModuleList(made)
    if any(nn.parameter.is_lazy(parameter) for parameter in particles.parameters()):
        raise ValueError(f"The {what} has lazy layers: run one batch through it inside its factory.")
    shapes = [[parameter.shape for parameter in trainable(module)] for module in made]
    if any(particle_shapes != shapes[0] for particle_shapes in shapes):
        raise ValueError(f"The {what} must have the same trainable parameters in every particle.")
    if len(trainable(particles)) != len(made) * len(shapes[0]):
        raise ValueError(
            f"The particles share trainable parameters of the {what}. Its factory must build them anew, or "
            "return copy.deepcopy(module). What they should share belongs in `backbone`."
        )
    if freeze:
        particles.requires_grad_(False)
    calling.make_trainable(made, what)
    return made


def declared_feature_dim(module: Any) -> int:
    declared = getattr(module, "feature_dim", None)
    if not isinstance(declared, int):
        raise ValueError(
            f"Set feature_dim, the size of the features that {type(module).__name__} returns "
            "(--model.feature_dim on the command line)."
        )
    return declared


def checked_losses(losses: Mapping[str, Loss], tasks: Mapping[str, Task]) -> dict[str, Loss]:
    if not isinstance(losses, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in losses.items()):
        raise TypeError("losses must map names to functions of (outputs, batch), as in {'both': f}.")
    for name, loss in losses.items():
        if name in tasks:
            raise ValueError(f"{name!r} names both a task and one of the losses. Rename one of them.")
        if isinstance(loss, nn.Module) and trainable(loss):
            raise ValueError(f"The loss {name!r} has parameters, which would not train. Put them in a task's head.")
    return dict(losses)
