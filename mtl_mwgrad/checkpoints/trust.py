"""Which code a checkpoint may name without the user's trust.

Every route that opens a checkpoint passes it through `vetted` first. What comes out cannot name foreign code, so
nothing that is built from it later needs a check of its own.
"""

import inspect
from functools import cache
from typing import Any

import torch
from torch import nn

import mtl_mwgrad
from mtl_mwgrad.checkpoints import Spec

#: It is put in front of a foreign import path. Because of its space, no importer accepts the path then.
UNTRUSTED = "untrusted "
#: It is put in front of a class that its argument's type does not allow.
MISPLACED = "misplaced "
#: Settings that are nested deeper than this are taken to refer to themselves.
_DEEPEST = 50
_TORCH_NAMESPACES = {
    "torch.nn": (nn, nn.Module),
    "torch.optim": (torch.optim, torch.optim.Optimizer),
    "torch.optim.lr_scheduler": (torch.optim.lr_scheduler, torch.optim.lr_scheduler.LRScheduler),
}


def vetted(stored: Any, trust: bool, depth: int = 0) -> Spec:
    """A copy in plain dicts and lists. Without `trust`, each foreign `class_path` in it is marked `UNTRUSTED`."""
    if stored is None or type(stored) in (bool, int, float, str):
        return stored
    if depth > _DEEPEST or not isinstance(stored, dict | list | tuple):
        raise ValueError(
            "This is not an mtl-mwgrad checkpoint: its settings are not plain data. Use a file from a run's "
            "checkpoints/ folder."
        )
    if not isinstance(stored, dict):
        return [vetted(item, trust, depth + 1) for item in stored]
    # Not `stored.items()`: a file can replace the methods of an OrderedDict, and so hide what it holds.
    copy = {key: vetted(value, trust, depth + 1) for key, value in dict.items(stored)}
    path = copy.get("class_path")
    if isinstance(path, str) and not (trust or is_marked(path) or _is_trusted(path)):
        copy["class_path"] = UNTRUSTED + path
    return copy


def is_marked(path: str) -> bool:
    return path.startswith((UNTRUSTED, MISPLACED))


def is_unsaved(spec: Spec) -> bool:
    """Whether the spec stands for something that could not be described."""
    return isinstance(spec, dict) and spec.keys() == {"unsaved"} and isinstance(spec["unsaved"], str)


def require_buildable(spec: Spec) -> None:
    """Say why a vetted spec cannot be built, before any part of it is."""
    if is_unsaved(spec):
        raise ValueError(
            f"it was made with {spec['unsaved']}, which a checkpoint cannot describe. Pass it again in "
            "Python, as in load(path, trunk=…) or load(path, make_network=…), or train with an importable class or "
            "function"
        )
    if isinstance(spec, dict):
        _require_unmarked(spec.get("class_path"))
        require_buildable(list(spec.values()))
    elif isinstance(spec, list):
        for item in spec:
            require_buildable(item)


def _require_unmarked(path: object) -> None:
    if isinstance(path, str) and is_marked(path):
        harm = "and importing that runs its code" if path.startswith(UNTRUSTED) else "where no such thing belongs"
        raise ValueError(
            f"it names {path.partition(' ')[2]}, {harm}. If you trust the file, pass --trust (in Python: trust=True)"
        )


def _is_trusted(path: str) -> bool:
    """This package's public classes, and torch's layers, optimisers and schedulers."""
    home, _, name = path.rpartition(".")
    if home == "mtl_mwgrad":
        return name in mtl_mwgrad.__all__ and inspect.isclass(getattr(mtl_mwgrad, name))
    return path in torch_paths().values()


@cache
def torch_paths() -> dict[object, str]:
    """The public path of each of torch's layers, optimisers and schedulers."""
    paths: dict[object, str] = {}
    for home, (module, base) in _TORCH_NAMESPACES.items():
        for name, value in vars(module).items():
            if inspect.isclass(value) and issubclass(value, base):
                paths[value] = f"{home}.{name}"
    return paths
