"""What a batch may look like, and checks on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed, quoted, suggestion
from mtl_mwgrad.models.ensemble import Ensemble

#: Torch has few operators for these, so they become int64.
_WIDE_UNSIGNED = (torch.uint16, torch.uint32, torch.uint64)


class Part(NamedTuple):
    """One loader's share of a batch."""

    inputs: Any
    targets: Mapping[str, Tensor]  # it may leave out tasks
    weights: Tensor | None = None  # (B,): how much each row counts


def has_targets(batch: object) -> bool:
    """Whether it is `(inputs, {task name: targets})`, with or without the rows' weights."""
    return isinstance(batch, tuple | list) and len(batch) in (2, 3) and isinstance(batch[1], Mapping)


def as_parts(batch: Any) -> list[Part]:
    """The batch of one loader, or of a list or dict of them. It is empty if the batch has none of these forms.

    Under a task's name in such a dict, the targets may be a bare tensor.
    """
    if has_targets(batch):
        return [_part(*batch)]
    if isinstance(batch, tuple | list):
        batch = dict(enumerate(batch))
    if not isinstance(batch, Mapping):
        return []
    parts = []
    for name, item in batch.items():
        if has_targets(item):
            parts.append(_part(*item))
        elif isinstance(name, str) and isinstance(item, tuple | list) and len(item) in (2, 3):
            parts.append(_part(item[0], {name: item[1]}, *item[2:]))
        elif item is not None:  # None is a loader that has run out
            return []
    return parts


def _part(inputs: object, targets: Mapping[str, Any], weights: Any = None) -> Part:
    widened = {name: labels.long() for name, labels in targets.items() if _is_wide_unsigned(labels)}
    if widened:
        targets = {**targets, **widened}
    if _is_wide_unsigned(weights):
        weights = weights.long()
    return Part(inputs, targets, weights)


def _is_wide_unsigned(values: object) -> bool:
    return isinstance(values, Tensor) and values.dtype in _WIDE_UNSIGNED


def check_batch(batch: object, ensemble: Ensemble) -> None:
    """Meant for a batch still on the host, where looking at its labels stalls no device."""
    names = ensemble.names
    parts = as_parts(batch)
    if not parts:
        raise ValueError(
            f"A batch must be (inputs, {{task name: targets}}), with names among {quoted(names)}. The rows' weights "
            "may follow as a third item."
        )
    for _, targets, weights in parts:
        if not ensemble.losses:  # they may read any targets, or none
            _check_names(names, targets)
        rows = {}
        for name in names:
            if name not in targets:
                continue
            labels = targets[name]
            if not isinstance(labels, Tensor) or labels.ndim == 0:
                raise ValueError(
                    f"The batch has no tensor of targets for the task {name!r}, but {labels!r:.40}. Give it a "
                    "row per example, with NaN or -100 for missing labels."
                )
            rows[name] = len(labels)
        if weights is not None:
            _check_weights(weights, rows)
        for group in ensemble.groups:
            group.check(targets)


def _check_weights(weights: object, rows: Mapping[str, int]) -> None:
    """`rows` holds each task's number of rows."""
    rule = "A batch's third item is the rows' weights"
    if len(set(rows.values())) > 1:
        counts = listed(f"{name!r} has {count}" for name, count in rows.items())
        raise ValueError(f"{rule}, and the tasks differ in their rows: {counts}. Give each task a loader of its own.")
    size = next(iter(rows.values()), None)
    if not isinstance(weights, Tensor) or weights.ndim != 1 or size not in (None, len(weights)):
        found = f"shape {tuple(weights.shape)}" if isinstance(weights, Tensor) else f"{weights!r:.40}"
        wanted = f"a tensor of shape ({'batch' if size is None else size},)"
        raise ValueError(f"{rule}, {wanted}, and this one has {found}. Correct it or leave it out.")
    is_valid = weights.isfinite() & (weights >= 0)
    if not is_valid.all():
        raise ValueError(
            f"{rule}, finite numbers of at least 0, and one is {weights[~is_valid][0].item()}. A weight of 0 leaves "
            "a row out."
        )


def _check_names(names: list[str], targets: Mapping[str, Any]) -> None:
    """A batch may leave out some tasks, or carry other things beside all tasks. To do both suggests a misspelling."""
    absent = [name for name in names if name not in targets]
    if not absent:
        return
    unknown = [str(name) for name in targets.keys() - set(names)]
    if unknown or len(absent) == len(names):
        hints = (suggestion(name, absent) for name in sorted(unknown)[:20])
        hint = next((hint for hint in hints if hint), "")
        raise ValueError(
            f"The batch has no tensor of targets for the task {absent[0]!r}, and names {quoted(sorted(unknown))}, "
            f"which the model lacks.{hint} A batch that leaves out tasks may name only the model's."
        )
