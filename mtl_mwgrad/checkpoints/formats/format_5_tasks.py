"""From format 5 to format 6: tasks and their calibration.

Up to format 5, a state could keep the ways of an earlier release. A regression from format 1 went on training its
variance by another gradient, which changed no prediction, and so is dropped here. A dense task from format 3 or before
had two ratios in place of three, and did not look for its image inside a dict or a tuple.
"""

from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tasks.regression import Regression

#: A regression's state begins with this many numbers for each column.
_MOMENTS = 3


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""
    checkpoint.setdefault("thawed", [])
    calibration = checkpoint.get("calibration")
    if isinstance(calibration, dict):
        calibration.setdefault("classes", {})
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key] = upgraded_state(checkpoint[key])


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """A bare state dict has no version, so it may be today's already."""
    changed = {}
    for key, value in state.items():
        if key.startswith("ensemble.task_list.") and key.endswith(".resize._extra_state"):
            changed[key] = resize_state(value)
    for key in _regression_keys(state):
        changed[key] = _regression_state(state[key])
    return state | changed


def completed_for_own_heads(state: dict[str, Any], ensemble: Ensemble) -> dict[str, Any]:
    """Convert format 1's regressions whose own head has no variance layer. Only the model can tell which those are."""
    if LAYOUT not in state:
        return state
    tasks = ensemble.tasks
    changed = {}
    for place, name in enumerate(stored_layout(state)["classes"]):
        task = tasks.get(name)
        key = f"ensemble.task_list.{place}._extra_state"
        extra = state.get(key)
        if isinstance(task, Regression) and isinstance(extra, Tensor) and extra.shape == (task.column_state().numel(),):
            changed[key] = _regression_state(extra)
    return state | changed


def resize_state(state: Tensor) -> Tensor:
    """Today's holds the ratios of the depth, the height and the width, and whether they refer to a nested image."""
    if len(state) == 2:
        return torch.cat([state.new_ones(1), state, state.new_zeros(1)])
    if len(state) == 3:
        return torch.cat([state, state.new_ones(1)])
    return state


def _regression_keys(state: dict[str, Any]) -> list[str]:
    """A state dict does not name its tasks' classes. A regression is known by the variance layer of its head."""
    if LAYOUT not in state:
        return []
    layout = stored_layout(state)
    with_variance = set()
    for key in state:
        if key.startswith("ensemble.heads.") and key.endswith(".variance.weight"):
            group = int(key.split(".")[2])
            with_variance.update(layout["groups"][group])
    keys = []
    for place, name in enumerate(layout["classes"]):
        key = f"ensemble.task_list.{place}._extra_state"
        extra = state.get(key)
        if name in with_variance and isinstance(extra, Tensor) and extra.ndim == 1:
            keys.append(key)
    return keys


def _regression_state(state: Tensor) -> Tensor:
    """After the moments comes one number, whose lowest bit chose the variance's gradient. Format 1 lacks it."""
    switches = len(state) // _MOMENTS * _MOMENTS
    if switches == len(state):
        return torch.cat([state, state.new_zeros(1)])
    state = state.clone()
    state[switches] -= state[switches] % 2
    return state
