"""Fitting stored tensors to a model by the tasks' names, whether either keeps its particles stacked or apart."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import quoted
from mtl_mwgrad.models.ensemble import Ensemble, decoded_layout, encoded_layout
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task

State = dict[str, Any]
Layout = dict[str, Any]  # see `Ensemble.layout`

LAYOUT = "ensemble._extra_state"
_TRUNKS, _HEADS, _TASKS, _STACK = "ensemble.trunks.", "ensemble.heads.", "ensemble.task_list.", "module."
_BY_TASK = ("flow.weights", "flow.scales", "flow.squared_norms", "flow.weighting.loss_rules.")


def stored_layout(state: Mapping[str, Any]) -> Layout:
    return decoded_layout(state[LAYOUT])


def matched(stored: Mapping[str, Any], current: State, ensemble: Ensemble) -> State:
    """`stored` in the layout of the model, whose state is `current`. Their tasks and classes must be the same."""
    layout = stored_layout(stored)
    require_same_tasks(layout, ensemble)
    state = rearranged(stored, layout, ensemble)
    places = {name: place for place, name in enumerate([*layout["classes"], *layout.get("losses", ())])}
    by_task = [key for key in state if key.startswith(_BY_TASK) and state[key].numel()]
    state |= {key: state[key][..., [places[name] for name in ensemble.objectives]] for key in by_task}
    return {key: current[key] for key in ("flow.squared_norms", "flow._extra_state", LAYOUT)} | state


def has_same_tasks(stored: Mapping[str, Any], ensemble: Ensemble) -> bool:
    try:
        require_same_tasks(stored_layout(stored), ensemble)
    except ValueError:
        return False
    return True


def require_same_tasks(layout: Layout, ensemble: Ensemble) -> None:
    then, now = layout["classes"], ensemble.layout()["classes"]
    names = [*then, *layout.get("losses", ())]
    if then.keys() != now.keys() or set(names) != set(ensemble.objectives):
        raise ValueError(
            f"The checkpoint has the tasks {quoted(names)}, and the model {quoted(ensemble.objectives)}. Give it the "
            "same names or, to fine-tune, pass strict=False (--init_from on the command line)."
        )
    for name in (name for name in now if not _same_classes(then[name], now[name])):
        raise ValueError(
            f"The task {name!r} has the classes {quoted(now[name] or [])}, and in the checkpoint "
            f"{quoted(then[name] or [])}. List those, in that order."
        )


def transferred(stored: Mapping[str, Any], current: State, ensemble: Ensemble) -> tuple[State, list[str]]:
    """The state to start fine-tuning from, and the tasks whose stored heads fit. The rest stays as in `current`."""
    layout, fresh = stored_layout(stored), _heads(current, ensemble.layout())
    heads, classes, kept = _heads(stored, layout), ensemble.layout()["classes"], []
    task_states = _by_index(stored, _TASKS)
    learnt = {name: task_states.get(place, {}) for place, name in enumerate(layout["classes"])}
    for group, module in zip(ensemble.groups, ensemble.heads, strict=True):
        for name, task in zip(group.names, group.members, strict=True):
            if name in heads and _same_classes(layout["classes"][name], classes[name]):
                head = _stacked_like(heads[name], module)
                if _shapes(head) == _shapes(fresh[name]) and _takes_stored_scale(task, learnt[name]):
                    fresh[name] = head
                    kept.append(name)
    state = {key: value for key, value in current.items() if not key.startswith(("ensemble.backbone.", _TRUNKS))}
    state |= {key: value for key, value in stored.items() if key.startswith("ensemble.backbone.")}
    state |= _with_prefix(_TRUNKS, _stacked_like(_below(stored, _TRUNKS), ensemble.trunks)) | _joined(fresh, ensemble)
    state |= {key: value for key, value in _task_states(stored, layout, ensemble, kept).items() if key in current}
    untrained = ensemble.untrained.difference(kept).union(name for name in kept if name in layout["untrained"])
    learnt_by_trunks = {key: layout[key] for key in ("is_fitted", "features")}
    state[LAYOUT] = encoded_layout(ensemble.layout() | learnt_by_trunks | {"untrained": sorted(untrained)})
    return state, [name for name in ensemble.names if name in kept]


def _takes_stored_scale(task: Task, stored: State) -> bool:
    """A kept head predicts on the scale that it learnt, so a task that cannot go on with that scale gets a new head."""
    if not isinstance(task, Regression):
        return True
    learnt = deepcopy(task)
    learnt.set_extra_state(stored["_extra_state"])
    if learnt.log_offset is None:
        return task.log_offset is None
    return task.log_offset is not None or task.minimum is not None or task.measures_targets


def rearranged(values: Mapping[str, Any], layout: Layout, ensemble: Ensemble) -> State:
    """`values` are keyed like a state dict in `layout`: the state itself, or one of an optimiser's moments."""
    others = {key: value for key, value in values.items() if not key.startswith((_TRUNKS, _HEADS, _TASKS))}
    trunks = _with_prefix(_TRUNKS, _stacked_like(_below(values, _TRUNKS), ensemble.trunks))
    heads = _heads(values, layout)
    for group, module in zip(ensemble.groups, ensemble.heads, strict=True):
        heads |= {name: _stacked_like(heads[name], module) for name in group.names}
    return others | trunks | _joined(heads, ensemble) | _task_states(values, layout, ensemble, ensemble.names)


def _heads(values: Mapping[str, Any], layout: Layout) -> dict[str, State]:
    """Per task, its m heads."""
    groups, heads = _by_index(values, _HEADS), {}
    for index, names in enumerate(layout["groups"]):
        of_group = groups.get(index, {})
        for place, name in enumerate(names):
            heads[name] = {
                key: _part(value, 1, place) if key.startswith(_STACK) else value for key, value in of_group.items()
            }
    return heads


def _joined(heads: Mapping[str, State], ensemble: Ensemble) -> State:
    state: State = {}
    for index, group in enumerate(ensemble.groups):
        members = [heads[name] for name in group.names]
        joined = (
            {key: _stack([head[key] for head in members], 1) for key in members[0]}
            if group.has_linear_head
            else members[0]
        )
        state |= _with_prefix(f"{_HEADS}{index}.", joined)
    return state


def _task_states(values: Mapping[str, Any], layout: Layout, ensemble: Ensemble, names: Collection[str]) -> State:
    stored, wanted = _by_index(values, _TASKS), set(names)
    state: State = {}
    places = {name: place for place, name in enumerate(layout["classes"])}
    for place, name in enumerate(ensemble.names):
        if name in wanted:
            state |= _with_prefix(f"{_TASKS}{place}.", stored.get(places[name], {}))
    return state


def _stacked_like(particles: State, module: nn.Module) -> State:
    """The values of m particles, stacked or apart as `module` keeps them."""
    is_stacked = any(key.startswith(_STACK) for key in particles)
    if is_stacked == isinstance(module, Stacked):
        return particles
    if is_stacked:
        shapes = {key: value.shape for key, value in module.state_dict().items() if isinstance(value, Tensor)}
        count = max(
            len(value) if getattr(value, "ndim", 0) else len(list(module.children())) for value in particles.values()
        )
        apart = {
            f"{i}.{key.removeprefix(_STACK)}": _part(value, 0, i)
            for i in range(count)
            for key, value in particles.items()
        }
        return {
            key: value[0] if len(shapes.get(key, ())) == 1 and value.ndim == 2 else value
            for key, value in apart.items()
        }
    each = list(_by_index(particles, "").values())
    return {_STACK + key: _stack([particle[key] for particle in each], 0) for key in (each[0] if each else ())}


def _stack(values: list[Any], axis: int) -> Any:
    """A count of steps is the same for all."""
    if not getattr(values[0], "ndim", 0):
        return values[0]
    if len({value.shape for value in values}) > 1:
        raise ValueError("The checkpoint does not fit the model: its heads have other sizes. Use its own tasks.")
    return torch.stack([torch.atleast_2d(value) for value in values], axis)


def _part(value: Any, axis: int, index: int) -> Any:
    return value.select(axis, index) if getattr(value, "ndim", 0) else value


def _same_classes(then: list[str] | None, now: list[str] | None) -> bool:
    """Classes without names can be matched only by position."""
    return then is None or now is None or then == now


def _shapes(state: State) -> dict[str, Any]:
    return {key: getattr(value, "shape", None) for key, value in state.items()}


def _below(values: Mapping[str, Any], prefix: str) -> State:
    return {key.removeprefix(prefix): value for key, value in values.items() if key.startswith(prefix)}


def _with_prefix(prefix: str, values: State) -> State:
    return {prefix + key: value for key, value in values.items()}


def _by_index(values: Mapping[str, Any], prefix: str) -> dict[int, State]:
    found: dict[int, State] = {}
    for key, value in _below(values, prefix).items():
        index, _, rest = key.partition(".")
        found.setdefault(int(index), {})[rest] = value
    return dict(sorted(found.items()))
