"""An optimiser's stored state, which knows its parameters only by position, for a model that orders them otherwise."""

from itertools import chain
from typing import Any

from torch import Tensor

from mtl_mwgrad.checkpoints import Checkpoint
from mtl_mwgrad.checkpoints.matching import rearranged, require_same_tasks
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.layout import Layout

#: What an optimiser's `state_dict` gives.
OptimizerState = dict[str, Any]


def rearranged_optimizer(
    stored: OptimizerState, names: list[str], layout: Layout, ensemble: Ensemble, trainable: list[str]
) -> tuple[OptimizerState, list[str]]:
    """The state for the model's `trainable` parameters, and the names of those that it numbers.

    `names` are the parameters that `stored` numbers, and `layout` is that of their model.
    """
    require_same_tasks(layout, ensemble)
    stored_groups = _groups_by_index(stored)
    if len(stored_groups) != len(names):
        raise ValueError(
            f"The checkpoint's optimiser has {len(stored_groups)} parameters, and the model trains {len(names)}. "
            "Freeze what was frozen then, or start from its weights alone with load()."
        )
    group_of = rearranged({name: stored_groups[index] for index, name in enumerate(names)}, layout, ensemble)
    order = sorted((name for name in trainable if name in group_of), key=lambda name: group_of[name])
    indices = {name: index for index, name in enumerate(order)}

    state: dict[int, dict[str, Any]] = {}
    for moment in set().union(*stored["state"].values()):
        values = {names[index]: own[moment] for index, own in stored["state"].items() if moment in own}
        for name, value in rearranged(values, layout, ensemble).items():
            if name in indices:
                # Parameters that were stacked share their count of steps, and each must have a tensor of its own.
                state.setdefault(indices[name], {})[moment] = value.clone() if isinstance(value, Tensor) else value
    for moments in state.values():
        _factor_variance(moments)

    groups = []
    for place, group in enumerate(stored["param_groups"]):
        groups.append(group | {"params": [indices[name] for name in order if group_of[name] == place]})
    return {"state": state, "param_groups": groups}, order


def _factor_variance(moments: dict[str, Any]) -> None:
    """Adafactor keeps a vector's variance whole and a matrix's in factors, and stacking makes a matrix of a vector."""
    variance = moments.get("variance")
    if isinstance(variance, Tensor) and variance.ndim > 1:
        del moments["variance"]
        moments["col_var"] = variance
        moments["row_var"] = variance.mean(-1, keepdim=True)


def regroup_optimizer(checkpoint: Checkpoint, groups: list[list[str]]) -> None:
    """In place, number the optimiser's state by the names in `groups`. A parameter that it lacks starts afresh.

    Each group takes the settings, and the schedule's entries, of the stored group that held its parameters.
    """
    stored = checkpoint["optimizer_states"][0]
    old_indices = {name: index for index, name in enumerate(checkpoint["optimized"])}
    new_indices = {name: index for index, name in enumerate(chain.from_iterable(groups))}
    # A parameter without a name is not the model's. One that is missing may yet be added by a subclass.
    if "" in new_indices or not old_indices.keys() <= new_indices.keys():
        return

    stored_groups = _groups_by_index(stored)
    count = len(stored["param_groups"])
    sources = []
    for place, group in enumerate(groups):
        known = [name for name in group if name in old_indices]
        sources.append(stored_groups[old_indices[known[0]]] if known else min(place, count - 1))

    moments = stored["state"]
    stored["state"] = {new_indices[name]: moments[index] for name, index in old_indices.items() if index in moments}
    stored["param_groups"] = [
        stored["param_groups"][source] | {"params": [new_indices[name] for name in group]}
        for source, group in zip(sources, groups, strict=True)
    ]
    for schedule in checkpoint.get("lr_schedulers", []):
        _regroup_schedule(schedule, sources, count)


def _regroup_schedule(schedule: dict[str, Any], sources: list[int], count: int) -> None:
    """A list with `count` items has one for each of the stored groups."""
    for key, value in schedule.items():
        if key == "_schedulers":
            for part in value:
                _regroup_schedule(part, sources, count)
        elif key != "_milestones" and isinstance(value, list) and len(value) == count:
            schedule[key] = [value[source] for source in sources]


def _groups_by_index(stored: OptimizerState) -> dict[int, int]:
    """For each parameter's number, the place of its group."""
    return {index: place for place, group in enumerate(stored["param_groups"]) for index in group["params"]}
