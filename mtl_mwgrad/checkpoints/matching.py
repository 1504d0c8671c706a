"""Fitting stored tensors to a model by the tasks' names, whether either keeps its particles stacked or apart.

Particles that are kept apart have keys such as `0.weight` and `1.weight`. Stacked ones have one key,
`module.weight`, whose first axis holds the particles. The stacked heads of a group have its tasks as their second axis.
"""

from collections.abc import Collection, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import State
from mtl_mwgrad.checks import quoted
from mtl_mwgrad.models.convolutional import ImageTrunk
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.layout import Layout, decoded_layout, encoded_layout
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.models.stacked_images import StackedImageTrunks
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task

#: The key of the layout in a state dict.
LAYOUT = "ensemble._extra_state"
_BACKBONE = "ensemble.backbone."
_TRUNKS = "ensemble.trunks."
_HEADS = "ensemble.heads."
_TASKS = "ensemble.task_list."
_STACKED = "module."
#: These entries have the objectives as their last axis.
_BY_OBJECTIVE = ("flow.weights", "flow.scales", "flow.squared_norms", "flow.weighting.loss_rules.")
#: A state that lacks one of these leaves it as the model has it.
_OPTIONAL = ("flow.squared_norms", "flow._extra_state")


def stored_layout(state: Mapping[str, Any]) -> Layout:
    return decoded_layout(state[LAYOUT])


def matched(stored: State, current: State, ensemble: Ensemble) -> State:
    """`stored` in the layout of the model, whose state is `current`. Their tasks and classes must be the same."""
    layout = stored_layout(stored)
    require_same_tasks(layout, ensemble)
    state = rearranged(stored, layout, ensemble)
    stored_places = {name: place for place, name in enumerate(_objectives(layout))}
    order = [stored_places[name] for name in ensemble.objectives]
    for key, value in state.items():
        if key.startswith(_BY_OBJECTIVE) and value.numel():
            state[key] = value[..., order]
    return {key: current[key] for key in _OPTIONAL} | state


def has_same_tasks(stored: State, ensemble: Ensemble) -> bool:
    try:
        require_same_tasks(stored_layout(stored), ensemble)
    except ValueError:
        return False
    return True


def require_same_tasks(layout: Layout, ensemble: Ensemble) -> None:
    then = layout["classes"]
    now = ensemble.layout()["classes"]
    objectives = _objectives(layout)
    if then.keys() != now.keys() or set(objectives) != set(ensemble.objectives):
        raise ValueError(
            f"The checkpoint has the tasks {quoted(objectives)}, and the model {quoted(ensemble.objectives)}. Give it "
            "the same names or, to fine-tune, pass strict=False (--init_from on the command line)."
        )
    for name in now:
        if not _same_classes(then[name], now[name]):
            raise ValueError(
                f"The task {name!r} has the classes {quoted(now[name] or [])}, and in the checkpoint "
                f"{quoted(then[name] or [])}. List those, in that order."
            )


def rearranged(values: State, layout: Layout, ensemble: Ensemble) -> State:
    """From `layout` to the ensemble's. `values` are keyed like a state dict, as an optimiser's moments may be."""
    heads = _heads_by_task(values, layout)
    for group, module in zip(ensemble.groups, ensemble.heads, strict=True):
        for name in group.names:
            heads[name] = _stacked_like(heads[name], module)
    state = {key: value for key, value in values.items() if not key.startswith((_TRUNKS, _HEADS, _TASKS))}
    state |= _trunk_entries(values, ensemble)
    state |= _head_entries(heads, ensemble)
    state |= _task_entries(values, layout, ensemble, ensemble.names)
    return state


def transferred(stored: State, current: State, ensemble: Ensemble) -> tuple[State, list[str]]:
    """The state to start fine-tuning from, and the tasks whose stored heads fit. The rest stays as in `current`."""
    layout = stored_layout(stored)
    fresh_heads = _heads_by_task(current, ensemble.layout())
    kept_heads = _heads_that_fit(stored, fresh_heads, ensemble)

    state = {key: value for key, value in current.items() if not key.startswith((_BACKBONE, _TRUNKS))}
    state |= {key: value for key, value in stored.items() if key.startswith(_BACKBONE)}
    state |= _trunk_entries(stored, ensemble)
    state |= _head_entries(fresh_heads | kept_heads, ensemble)
    kept_tasks = _task_entries(stored, layout, ensemble, kept_heads)
    state |= {key: value for key, value in kept_tasks.items() if key in current}

    untrained = set(ensemble.untrained) - kept_heads.keys()
    untrained |= kept_heads.keys() & set(layout["untrained"])
    learnt = {"untrained": sorted(untrained), "is_fitted": layout["is_fitted"], "features": layout["features"]}
    state[LAYOUT] = encoded_layout(ensemble.layout() | learnt)
    return state, [name for name in ensemble.names if name in kept_heads]


def below(values: Mapping[str, Any], prefix: str) -> State:
    """The entries whose keys start with `prefix`, without it."""
    return {key.removeprefix(prefix): value for key, value in values.items() if key.startswith(prefix)}


def with_prefix(prefix: str, values: Mapping[str, Any]) -> State:
    return {prefix + key: value for key, value in values.items()}


def _objectives(layout: Layout) -> list[str]:
    """A layout names further losses only if the model has some."""
    return [*layout["classes"], *layout.get("losses", ())]


def _same_classes(then: list[str] | None, now: list[str] | None) -> bool:
    """Classes without names can be matched only by position."""
    return then is None or now is None or then == now


def _heads_that_fit(stored: State, fresh_heads: dict[str, State], ensemble: Ensemble) -> dict[str, State]:
    """The stored heads that can go on learning a task of the ensemble."""
    layout = stored_layout(stored)
    stored_heads = _heads_by_task(stored, layout)
    task_states = _states_by_task(stored, layout)
    classes = ensemble.layout()["classes"]
    fitting = {}
    for group, module in zip(ensemble.groups, ensemble.heads, strict=True):
        for name, task in zip(group.names, group.members, strict=True):
            if name not in stored_heads or not _same_classes(layout["classes"][name], classes[name]):
                continue
            head = _stacked_like(stored_heads[name], module)
            if _shapes(head) == _shapes(fresh_heads[name]) and _takes_stored_scale(task, task_states[name]):
                fitting[name] = head
    return fitting


def _takes_stored_scale(task: Task, stored: State) -> bool:
    """A kept head predicts on the scale that it learnt, so a task that cannot go on with that scale gets a new head."""
    if not isinstance(task, Regression):
        return True
    learnt = deepcopy(task)
    learnt.set_extra_state(stored["_extra_state"])
    if learnt.log_offset is None:
        return task.log_offset is None
    return task.log_offset is not None or task.minimum is not None or task.measures_targets


def _shapes(state: State) -> dict[str, torch.Size | None]:
    return {key: value.shape if isinstance(value, Tensor) else None for key, value in state.items()}


def _heads_by_task(values: State, layout: Layout) -> dict[str, State]:
    """Per task, the entries of its m heads."""
    groups = _by_index(below(values, _HEADS))
    heads: dict[str, State] = {}
    for index, names in enumerate(layout["groups"]):
        for place, name in enumerate(names):
            heads[name] = {}
            for key, value in groups.get(index, {}).items():
                heads[name][key] = _select(value, 1, place) if key.startswith(_STACKED) else value
    return heads


def _states_by_task(values: State, layout: Layout) -> dict[str, State]:
    """Per task, the entries of the `Task` itself, such as a regression's scale."""
    states = _by_index(below(values, _TASKS))
    return {name: states.get(place, {}) for place, name in enumerate(layout["classes"])}


def _trunk_entries(values: State, ensemble: Ensemble) -> State:
    return with_prefix(_TRUNKS, _stacked_like(below(values, _TRUNKS), ensemble.trunks))


def _head_entries(heads_by_task: Mapping[str, State], ensemble: Ensemble) -> State:
    state: State = {}
    for index, group in enumerate(ensemble.groups):
        members = [heads_by_task[name] for name in group.names]
        of_group = _stack(members, axis=1) if group.has_linear_head else members[0]
        state |= with_prefix(f"{_HEADS}{index}.", of_group)
    return state


def _task_entries(values: State, layout: Layout, ensemble: Ensemble, names: Collection[str]) -> State:
    """The entries of the tasks with these `names`, at the places that those have in the ensemble."""
    stored = _states_by_task(values, layout)
    wanted = set(names)
    state: State = {}
    for place, name in enumerate(ensemble.names):
        if name in wanted:
            state |= with_prefix(f"{_TASKS}{place}.", stored[name])
    return state


def _stacked_like(particles: State, module: nn.Module) -> State:
    """The entries of m particles, stacked or apart as `module` keeps them."""
    is_stacked = any(key.startswith(_STACKED) for key in particles)
    if not particles or is_stacked == isinstance(module, Stacked):
        return particles
    if is_stacked:
        return _apart(below(particles, _STACKED), module)
    each = list(_by_index(particles).values())
    if isinstance(module, StackedImageTrunks):
        joined = {key: torch.cat([own[key] for own in each]) for key, first in each[0].items() if _has_axes(first)}
        return with_prefix(_STACKED, each[0] | joined)
    return with_prefix(_STACKED, _stack(each, axis=0))


def _apart(stacked: State, module: nn.Module) -> State:
    wanted_shapes = _shapes(module.state_dict())
    own_count = len(list(module.children()))
    if isinstance(next(module.children()), ImageTrunk):
        return {
            f"{particle}.{name}": value.tensor_split(own_count)[particle] if _has_axes(value) else value
            for particle in range(own_count)
            for name, value in stacked.items()
        }
    count = max(len(value) if _has_axes(value) else own_count for value in stacked.values())
    apart = {}
    for particle in range(count):
        for name, value in stacked.items():
            key = f"{particle}.{name}"
            own = _select(value, 0, particle)
            is_vector = len(wanted_shapes.get(key) or ()) == 1
            apart[key] = own[0] if is_vector and own.ndim == 2 else own  # a stack holds each vector as a row
    return apart


def _stack(states: list[State], axis: int) -> State:
    """A value without axes, such as an optimiser's count of steps, is the same in all the `states`."""
    stacked = {}
    for key, first in states[0].items():
        values = [state[key] for state in states]
        if not _has_axes(first):
            stacked[key] = first
        elif all(value.shape == first.shape for value in values):
            stacked[key] = torch.stack([torch.atleast_2d(value) for value in values], axis)
        else:
            raise ValueError("The checkpoint does not fit the model: its heads have other sizes. Use its own tasks.")
    return stacked


def _select(value: Any, axis: int, index: int) -> Any:
    return value.select(axis, index) if _has_axes(value) else value


def _has_axes(value: object) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def _by_index(values: State) -> dict[int, State]:
    """Group the entries of a `ModuleList` by the number that their keys start with."""
    found: dict[int, State] = {}
    for key, value in values.items():
        index, _, rest = key.partition(".")
        found.setdefault(int(index), {})[rest] = value
    return dict(sorted(found.items()))
