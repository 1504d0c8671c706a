"""Which code a checkpoint may name without the user's trust."""

import inspect
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import torch
from torch import nn

import mtl_mwgrad

_TORCH_NAMESPACES = {
    "torch.nn": (nn, nn.Module),
    "torch.optim": (torch.optim, torch.optim.Optimizer),
    "torch.optim.lr_scheduler": (torch.optim.lr_scheduler, torch.optim.lr_scheduler.LRScheduler),
}


def require_trusted(spec: Any, trust: bool) -> None:
    """Refuse a spec that cannot be built or, without `trust`, one that names foreign code. Imports nothing."""
    for part in _mappings(spec):
        if set(part) == {"unsaved"}:
            raise ValueError(
                f"it was made with {part['unsaved']}, which a checkpoint cannot describe. Pass it again in "
                "Python, as in load(path, trunk=…, tasks=…), or train with an importable class or function"
            )
        if "class_path" in part and not trust and not _is_trusted(part["class_path"]):
            raise ValueError(
                f"it names {part['class_path']}, and importing that runs its code. If you trust the file, pass "
                "--trust (in Python: trust=True)"
            )


def _mappings(spec: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(spec, Mapping):
        yield spec
        spec = list(spec.values())
    if isinstance(spec, list | tuple):
        for item in spec:
            yield from _mappings(item)


def _is_trusted(path: object) -> bool:
    """This package's public classes, and torch's layers, optimisers and schedulers."""
    home, _, name = str(path).rpartition(".")
    if home == "mtl_mwgrad":
        return name in mtl_mwgrad.__all__ and inspect.isclass(getattr(mtl_mwgrad, name))
    return path in torch_paths().values()


@cache
def torch_paths() -> dict[Any, str]:
    return {
        value: f"{home}.{name}"
        for home, (module, base) in _TORCH_NAMESPACES.items()
        for name, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, base)
    }
