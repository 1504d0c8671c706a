"""From format 2 to format 3.

Format 2 had no schema. It kept a table's inputs as the arguments of an encoder, its targets in the DataModule's state,
and of its split only a checksum of the table. Classes without names were stored as if their indices were their names.
"""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.formats import table_state
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.models.ensemble import encoded_layout


def upgrade(checkpoint: dict[str, Any]) -> None:
    recipe = checkpoint["recipe"]
    # Lightning keeps a DataModule's state under the name of its class.
    name = next((k for k, v in checkpoint.items() if isinstance(v, dict) and {"fingerprint", "targets"} <= set(v)), "")
    state = vetted(checkpoint[name], trust=False) if name else None
    encoder, schema = recipe["encoder"] or {}, None
    if encoder.get("class_path") == "mtl_mwgrad.TableEncoder" or (
        encoder.get("class_path") == "mtl_mwgrad.ImageEncoder" and state and encoder["init_args"].get("column")
    ):
        schema = _schema(encoder["init_args"], state)
    data = (recipe["data"] or {}).get("init_args") or {}
    split = {"stratify": data.get("stratify")} if schema else None
    if state:
        split = _split(state) | {"rule": _rule(data)}
        if schema:
            checkpoint[name] = {"schema": schema, "split": split | {"needs_same_table": True}}
    named = state["targets"] if state else ()
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key] = _without_index_names(checkpoint[key], named) | table_state.packed(schema, split)
    for task, spec in recipe["model"].get("tasks", {}).items():
        # A run of the command line keeps its tasks as the config wrote them, which a resumption compares.
        if "run" not in checkpoint and task not in named and _are_indices(spec.get("init_args", {}).get("classes")):
            spec["init_args"]["classes"] = None


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    if table_state.KEY in state or LAYOUT not in state:
        return state
    return _without_index_names(state, ()) | table_state.packed(None, {"stratify": None})


def upgraded_table_state(state: dict[str, Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """It left out of its inputs what the DataModule's own arguments said."""
    if "fingerprint" not in state:
        return state
    if arguments.get("image_column") is None:
        encoder = {"missing_values": arguments.get("missing_values")} | state["inputs"]
    else:
        encoder = {"channels": arguments["image_channels"], "size": arguments["image_size"]} | state["inputs"]
        encoder["column"] = arguments["image_column"]
    return {"schema": _schema(encoder, state), "split": _split(state) | {"needs_same_table": True}}


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A table's run learnt no target on a logarithmic scale, so its config.yaml must not leave that to a trial."""
    data = config.get("data")
    arguments = data.get("init_args") if isinstance(data, dict) else None
    is_saved_by_a_run = config.keys() >= {"recipe", "monitor", "init_from", "seed_everything"}
    if is_saved_by_a_run and data and arguments and data.get("class_path", "").endswith(".TableDataModule"):
        arguments.setdefault("log_targets", [])
    return config


def _schema(encoder: Mapping[str, Any], state: Mapping[str, Any] | None) -> dict[str, Any]:
    if "numeric" in encoder:
        inputs = [
            {"kind": "number", "name": name, "centre": centre, "scale": scale, "flagged": name in encoder["flagged"]}
            for name, (centre, scale) in encoder["numeric"].items()
        ]
        inputs += [{"kind": "category", "name": n, "categories": words} for n, words in encoder["categorical"].items()]
    else:
        inputs = [{"kind": "pixels", "name": encoder["column"]} | {k: v for k, v in encoder.items() if k != "column"}]
    targets = [_target(name, kind, state) for name, kind in state["kinds"].items()] if state else []
    missing_values = encoder.get("missing_values")
    return {"inputs": inputs, "targets": targets, "missing_values": missing_values, "missing_by_value": False}


def _target(name: str, kind: str, state: Mapping[str, Any]) -> dict[str, Any]:
    fitted, column = state["targets"][name], {"kind": kind, "name": name}
    if kind == "regression":
        return column | {"cells": {"kind": "number", "name": name}, "mean": fitted[0], "std": fitted[1]}
    prior = state.get("priors", {}).get(name)
    return column | {"classes": fitted, "prior": prior if prior and len(prior) == len(fitted) else None}


def _split(state: Mapping[str, Any]) -> dict[str, Any]:
    return {"stratify": state["stratify"], "checksum": state["fingerprint"]}


def _rule(arguments: Mapping[str, Any]) -> dict[str, Any] | None:
    numbers = ("val_fraction", "test_fraction", "split_seed")
    if not arguments.keys() >= set(numbers):
        return None
    return {name: arguments.get(name) for name in (*numbers, "split_column", "group_column")}


def _without_index_names(state: Mapping[str, Any], named: Any) -> dict[str, Any]:
    """The classes of the tasks in `named` came from a table, so their names are real."""
    layout = stored_layout(state)
    classes = {
        task: None if task not in named and _are_indices(names) else names for task, names in layout["classes"].items()
    }
    return dict(state) | {LAYOUT: encoded_layout(layout | {"classes": classes})}


def _are_indices(names: Any) -> bool:
    return isinstance(names, list) and names == [str(index) for index in range(len(names))]
