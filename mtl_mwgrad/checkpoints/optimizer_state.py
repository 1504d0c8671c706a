"""An optimiser's stored state, which knows its parameters only by position, for a model that orders them otherwise."""

from typing import Any

from mtl_mwgrad.checkpoints.matching import Layout, rearranged, require_same_tasks
from mtl_mwgrad.models.ensemble import Ensemble


def rearranged_optimizer(
    stored: dict[str, Any], names: list[str], layout: Layout, ensemble: Ensemble
) -> dict[str, Any]:
    """`names` are the parameters that `stored` numbers."""
    require_same_tasks(layout, ensemble)
    groups = stored["param_groups"]
    group_of = {index: place for place, group in enumerate(groups) for index in group["params"]}
    if len(group_of) != len(names):
        raise ValueError(
            f"The checkpoint's optimiser has {len(group_of)} parameters, and the model trains {len(names)}. Freeze "
            "what was frozen then, or start from its weights alone with load()."
        )
    homes = rearranged({name: group_of[index] for index, name in enumerate(names)}, layout, ensemble)
    trainable = [name for name, parameter in ensemble.named_parameters("ensemble") if parameter.requires_grad]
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
    return {
        "state": state,
        "param_groups": [group | {"params": params} for group, params in zip(groups, members, strict=True)],
    }
