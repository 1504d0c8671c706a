"""An optimiser's stored state, which knows its parameters only by position, for a model that orders them otherwise."""

from typing import Any

from mtl_mwgrad.checkpoints.matching import Layout, rearranged, require_same_tasks
from mtl_mwgrad.models.ensemble import Ensemble


def rearranged_optimizer(
    stored: dict[str, Any], names: list[str], layout: Layout, ensemble: Ensemble, trainable: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """The state for the model's `trainable` parameters, and the names of those that it numbers.

    `names` are the parameters that `stored` numbers.
    """
    require_same_tasks(layout, ensemble)
    groups = stored["param_groups"]
    group_of = {index: place for place, group in enumerate(groups) for index in group["params"]}
    if len(group_of) != len(names):
        raise ValueError(
            f"The checkpoint's optimiser has {len(group_of)} parameters, and the model trains {len(names)}. Freeze "
            "what was frozen then, or start from its weights alone with load()."
        )
    homes = rearranged({name: group_of[index] for index, name in enumerate(names)}, layout, ensemble)
    order = sorted((name for name in trainable if name in homes), key=homes.__getitem__)
    indices = {name: index for index, name in enumerate(order)}
    state: dict[int, dict[str, Any]] = {}
    for key in {key for moments in stored["state"].values() for key in moments}:
        values = {names[index]: moments[key] for index, moments in stored["state"].items() if key in moments}
        for name, value in rearranged(values, layout, ensemble).items():
            if name in indices:  # each count of steps must be a tensor of its own
                state.setdefault(indices[name], {})[key] = value.clone() if hasattr(value, "clone") else value
    for moments in state.values():
        if getattr(moments.get("variance"), "ndim", 0) > 1:  # Adafactor factors what was a vector and is now a row
            moments.update(col_var=moments["variance"], row_var=moments.pop("variance").mean(-1, keepdim=True))
    members = [[indices[name] for name in order if homes[name] == place] for place in range(len(groups))]
    groups = [group | {"params": params} for group, params in zip(groups, members, strict=True)]
    return {"state": state, "param_groups": groups}, order


def regroup_optimizer(checkpoint: dict[str, Any], groups: list[list[str]]) -> None:
    """In place, number the optimiser's state by the names in `groups`. A parameter that it lacks starts afresh.

    Each group takes the settings, and the schedule's entries, of the stored group that held its parameters.
    """
    stored = checkpoint["optimizer_states"][0]
    then = {name: index for index, name in enumerate(checkpoint["optimized"])}
    now = [name for group in groups for name in group]
    if "" in now or not then.keys() <= set(now):  # a subclass completes its optimiser later, or else torch refuses
        return
    homes = {index: place for place, group in enumerate(stored["param_groups"]) for index in group["params"]}
    count = len(stored["param_groups"])
    sources = [
        next((homes[then[name]] for name in group if name in then), min(place, count - 1))
        for place, group in enumerate(groups)
    ]
    indices = {name: index for index, name in enumerate(now)}
    moments = stored["state"]
    stored["state"] = {indices[name]: moments[index] for name, index in then.items() if index in moments}
    stored["param_groups"] = [
        stored["param_groups"][source] | {"params": [indices[name] for name in group]}
        for source, group in zip(sources, groups, strict=True)
    ]
    for schedule in checkpoint.get("lr_schedulers", []):
        _regroup_schedule(schedule, sources, count)


def _regroup_schedule(schedule: dict[str, Any], sources: list[int], count: int) -> None:
    for key, value in schedule.items():
        if key == "_schedulers":
            for part in value:
                _regroup_schedule(part, sources, count)
        elif key != "_milestones" and isinstance(value, list) and len(value) == count:
            schedule[key] = [value[source] for source in sources]
