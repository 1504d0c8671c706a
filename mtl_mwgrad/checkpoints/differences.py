"""What sets a model apart from its twin, which is the model that its checkpoint alone gives.

A module is known by its path, as in a state dict: `ensemble.trunks.0` is the first trunk, and the empty path is the
model itself. Modules are read only through `vars`, so that none of their code runs.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lightning.pytorch import LightningModule
from torch import nn

from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.pickled_names import is_ours

#: An object's attributes by name.
Attributes = dict[str, Any]
SameClass = Callable[[object, nn.Module], bool]

BACKBONE = "ensemble.backbone"
ENCODER = "ensemble.encoder"
_NETWORKS = (BACKBONE, "ensemble.trunks", "ensemble.heads")
#: The attributes in which torch and Lightning keep a module's mode, its hooks and its other settings.
LIBRARY_ATTRIBUTES = frozenset(vars(LightningModule())) - {"_modules", "_parameters", "_buffers", "_device"}
LIBRARY_ATTRIBUTES |= {"_hparams", "_hparams_initial", "_hparams_name"}  # Lightning adds these later


def is_within(path: str, places: Iterable[str]) -> bool:
    """Whether `path` is one of the paths in `places`, or lies below one."""
    return any(path == place or path.startswith(f"{place}.") for place in places)


def children(module: object) -> dict[str, Any]:
    return {name: child for name, child in vars(module)["_modules"].items() if child is not None}


def walk(module: object, path: str = "") -> Iterator[tuple[str, Any]]:
    """The module and all below it, with their paths."""
    yield path, module
    for name, child in children(module).items():
        yield from walk(child, _joined(path, name))


def has_same_class(module: object, twin: nn.Module) -> bool:
    return type(module) is type(twin)


def replaced_modules(module: object, twin: nn.Module, same_class: SameClass, path: str = "") -> dict[str, Any]:
    """The modules below `module` that the twin lacks, or has in another class or shape."""
    replaced = {}
    twins = children(twin)
    for name, child in children(module).items():
        place = _joined(path, name)
        if place == ENCODER and is_ours(type(child)):
            continue  # the twin gets it with the state dict
        if name not in twins or not same_class(child, twins[name]):
            replaced[place] = child
            continue
        below = replaced_modules(child, twins[name], same_class, place)
        is_altered = is_within(place, _NETWORKS) and not _is_rebuilt(child, twins[name])
        is_indivisible = isinstance(twins[name], Stacked)  # it keeps a list of its layers, so it cannot take others
        if is_altered or (below and is_indivisible):
            replaced[place] = child
        else:
            replaced |= below
    return replaced


def _is_rebuilt(network: object, twin: nn.Module) -> bool:
    """Whether a part of a network is its twin once the state dict is loaded, if the same holds for its children."""
    is_known = is_ours(type(twin)) or type(twin).__module__.startswith("torch.nn.modules.")
    # Children that were added at the end are found as replaced ones.
    has_all_children = list(children(network))[: len(children(twin))] == list(children(twin))
    return is_known and has_all_children and _shapes(network) == _shapes(twin)


def _shapes(module: object) -> dict[str, object]:
    tensors = vars(module)["_parameters"] | vars(module)["_buffers"]
    return {name: tensor.shape for name, tensor in tensors.items() if tensor is not None}


def changed_attributes(module: object, twin: nn.Module, is_model: bool) -> Attributes:
    """The attributes that a user, a subclass or a library has added to `module`, or has changed."""
    changed = {}
    for name, value in vars(module).items():
        if name in ("_parameters", "_buffers"):
            is_changed = is_model and bool(value)  # a subclass's. All others are in the state dict
        elif name in vars(twin):
            is_changed = _is_setting(twin, name, value) and not _are_equal(value, vars(twin)[name])
        elif name.startswith("_"):
            is_changed = (is_model or not is_ours(type(twin))) and not hasattr(type(twin), name)
        else:
            is_changed = True
        if is_changed:
            changed[name] = value
    return changed


def _is_setting(twin: nn.Module, name: str, value: object) -> bool:
    """Private attributes, and the objects that our own modules hold, follow from the constructor and the state."""
    if name in LIBRARY_ATTRIBUTES:
        return True
    return not name.startswith("_") and (_is_plain(value) or not is_ours(type(twin)))


def _are_equal(first: object, second: object) -> bool:
    return first is second or (_is_plain(first) and _is_plain(second) and first == second)


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return all(map(_is_plain, value.items()))
    if type(value) in (list, tuple, set, frozenset):
        return all(map(_is_plain, value))  # type: ignore[call-overload]
    return value is None or isinstance(value, bool | int | float | str)


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
