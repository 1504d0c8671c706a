"""What a batch may look like, and checks on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from mtl_mwgrad.checks import quoted, suggestion
from mtl_mwgrad.models.ensemble import Ensemble


class Part(NamedTuple):
    """One loader's share of a batch."""

    inputs: Any
    targets: Mapping[str, Tensor]  # it may leave out tasks
    weights: Tensor | None = None  # (B,): how much each row counts


def has_targets(batch: Any) -> bool:
    return isinstance(batch, tuple | list) and len(batch) in (2, 3) and isinstance(batch[1], Mapping)


def as_parts(batch: Any) -> list[Part]:
    """The batch of one loader, or of a list or dict of them. Under a task's name, the targets may be a bare tensor."""
    if has_targets(batch):
        return [Part(*batch)]
    named = batch.items() if isinstance(batch, Mapping) else enumerate(batch if isinstance(batch, tuple | list) else [])
    parts = []
    for name, own in named:
        is_pair = isinstance(own, tuple | list) and len(own) in (2, 3)
        if has_targets(own) or (is_pair and isinstance(name, str)):
            parts.append(Part(*own) if has_targets(own) else Part(own[0], {str(name): own[1]}, *own[2:]))
        elif own is not None:  # None is a loader that has run out
            return []
    return parts


def check_batch(batch: Any, ensemble: Ensemble) -> None:
    """Meant for a batch still on the host, where looking at its labels stalls no device."""
    names = ensemble.names
    if not (parts := as_parts(batch)):
        raise ValueError(f"A batch must be (inputs, {{task name: targets}}), with names among {quoted(names)}.")
    for inputs, targets, _ in parts:
        _check_names(names, targets)
        size = inputs.shape[0] if isinstance(inputs, Tensor) else None
        for name in filter(targets.__contains__, names):
            own = targets[name]
            if not isinstance(own, Tensor) or own.ndim == 0:
                raise ValueError(
                    f"The batch has no tensor of targets for the task {name!r}, but {own!r:.40}. Give it a "
                    "row per example, with NaN or -100 for missing labels."
                )
            if size is not None and own.shape[0] != size:
                raise ValueError(f"The batch has {size} inputs but {len(own)} targets for {name!r}.")
        for group in ensemble.groups:
            group.check(targets)


def _check_names(names: list[str], targets: Mapping[str, Any]) -> None:
    """A batch may leave out tasks, or carry other things beside them all. Both at once looks like a misspelling."""
    absent = [name for name in names if name not in targets]
    unknown = [str(name) for name in targets.keys() - set(names)] if absent else []
    if unknown or len(absent) == len(names):
        hint = next(filter(None, (suggestion(name, absent) for name in sorted(unknown)[:20])), "")
        raise ValueError(
            f"The batch has no tensor of targets for the task {absent[0]!r}, and names {quoted(sorted(unknown))}, "
            f"which the model lacks.{hint} A batch that leaves out tasks may name only the model's."
        )
