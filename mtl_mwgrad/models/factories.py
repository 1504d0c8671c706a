"""Calling the factories of a user's networks, and checking what they make."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn

from mtl_mwgrad.models import calling
from mtl_mwgrad.tasks.task import Task

#: Makes a fresh network each time that it is called.
Factory = Callable[[], nn.Module]
#: Takes one particle's outputs by task name, and the batch, and returns one number.
Loss = Callable[..., Any]


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """The parameters that training moves. Tied ones count once."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def make_backbone(factory: Factory, freeze: bool) -> nn.Module:
    with calling.without_hub_kernels():
        (backbone,) = checked("backbone", [factory()], freeze)
    return backbone


def make_trunks(
    factory: Callable[..., nn.Module], count: int, backbone: nn.Module | None, task_names: list[str]
) -> list[nn.Module]:
    """Make `count` trunks. The factory gets the backbone's sizes and the tasks' names, if it leaves those open."""
    known = {
        "in_features": getattr(backbone, "feature_dim", None),
        "stage_channels": getattr(backbone, "stage_channels", None),
        "task_names": task_names,
    }
    for name, parameter in inspect.signature(factory).parameters.items():
        if known.get(name) is not None and parameter.default in (None, parameter.empty):
            factory = partial(factory, **{name: known[name]})
    with calling.without_hub_kernels():
        return checked("trunk", [factory() for _ in range(count)])


def make_networks(factory: Factory, count: int, freeze: bool = False) -> list[nn.Module]:
    """Whole networks. A user's own function calls them, so nothing is done about their inputs."""
    with calling.without_hub_kernels():
        return _ready_to_train("network", [factory() for _ in range(count)], freeze)


def checked(role: str, networks: list[nn.Module], freeze: bool = False) -> list[nn.Module]:
    """The `networks` that a factory made, one for each particle, checked and ready for the ensemble's inputs."""
    calling.accept_narrow_indices(_ready_to_train(role, networks, freeze))
    return networks


def _ready_to_train(role: str, networks: list[nn.Module], freeze: bool) -> list[nn.Module]:
    if not all(isinstance(network, nn.Module) for network in networks):
        raise TypeError(f"The {role} must be an nn.Module, and its factory returned {type(networks[0]).__name__}.")
    together = nn.ModuleList(networks)
    if any(nn.parameter.is_lazy(parameter) for parameter in together.parameters()):
        raise ValueError(f"The {role} has lazy layers: run one batch through it inside its factory.")
    shapes = _trainable_shapes(networks[0])
    if any(_trainable_shapes(network) != shapes for network in networks):
        raise ValueError(f"The {role} must have the same trainable parameters in every particle.")
    if len(trainable(together)) != len(networks) * len(shapes):
        raise ValueError(
            f"The particles share trainable parameters of the {role}. Its factory must build them anew, or "
            "return copy.deepcopy(module). What they should share belongs in the `backbone` of an MWGraDModule."
        )
    if freeze:
        together.requires_grad_(False)
    calling.make_trainable(networks, role)
    return networks


def feature_dim_of(network: nn.Module, backbone: nn.Module | None = None) -> int:
    """The `feature_dim` that a network declares. An `nn.Identity` hands on the features of the `backbone`."""
    if backbone is not None and isinstance(network, nn.Identity):
        network = backbone
    declared = getattr(network, "feature_dim", None)
    if not isinstance(declared, int):
        raise ValueError(
            f"Set feature_dim, the size of the features that {type(network).__name__} returns "
            "(--model.feature_dim on the command line)."
        )
    return declared


def require_factories(**by_role: Factory | None) -> None:
    for role, factory in by_role.items():
        if isinstance(factory, nn.Module):
            raise TypeError(f"{role} must make a fresh module per call: pass `lambda: copy.deepcopy(module)`.")


def require_tasks(tasks: Mapping[str, Task]) -> None:
    if not tasks or not all(isinstance(name, str) and isinstance(task, Task) for name, task in tasks.items()):
        raise ValueError("tasks must map at least one name to a Task, as in {'kind': Classification(3)}.")


def checked_losses(losses: Mapping[str, Loss], tasks: Mapping[str, Task]) -> dict[str, Loss]:
    usage = "losses must map names to functions of (outputs, batch), as in {'both': f}."
    if not isinstance(losses, Mapping):
        raise TypeError(usage)
    for name, loss in losses.items():
        if not (isinstance(name, str) and callable(loss)):
            raise TypeError(usage)
        if name in tasks:
            raise ValueError(f"{name!r} names both a task and one of the losses. Rename one of them.")
        if isinstance(loss, nn.Module) and trainable(loss):
            raise ValueError(f"The loss {name!r} has parameters, which would not train. Put them in a task's head.")
    return dict(losses)


def _trainable_shapes(network: nn.Module) -> list[tuple[int, ...]]:
    return [parameter.shape for parameter in trainable(network)]
