"""From format 2 to format 3.

Format 2 had no schema. It kept a table's inputs as the arguments of an encoder, its targets in the DataModule's state,
and of its split only a checksum of the table. Classes without names were stored as if their indices were their names.
"""

from collections.abc import Collection, Mapping
from typing import Any

from mtl_mwgrad.checkpoints import Checkpoint, Config, Spec, State
from mtl_mwgrad.checkpoints.formats import table_state
from mtl_mwgrad.checkpoints.formats.format_1 import is_state_of_table
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.models.layout import encoded_layout

#: A DataModule's state, an encoder's arguments, a schema or a split, as plain data.
Plain = dict[str, Any]


def upgrade(checkpoint: Checkpoint) -> None:
    recipe = checkpoint["recipe"]
    table_key = next((key for key, value in checkpoint.items() if is_state_of_table(value)), None)
    table = None if table_key is None else vetted(checkpoint[table_key], trust=False)
    data_arguments = (recipe["data"] or {}).get("init_args") or {}

    schema = None
    split = None
    if _reads_a_table(recipe["encoder"] or {}, table):
        schema = _schema(recipe["encoder"]["init_args"], table)
        split = {"stratify": data_arguments.get("stratify")}
    if table_key is not None and table:
        split = _split(table) | {"rule": _rule(data_arguments)}
        if schema:
            checkpoint[table_key] = {"schema": schema, "split": split | {"needs_same_table": True}}

    named_by_table = table["targets"] if table else ()
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key] = _without_index_names(checkpoint[key], named_by_table) | table_state.packed(schema, split)
    # A run of the command line keeps its tasks as the config wrote them, because resuming compares the two.
    if "run" not in checkpoint:
        for task, spec in recipe["model"].get("tasks", {}).items():
            if task not in named_by_table and _are_indices(spec.get("init_args", {}).get("classes")):
                spec["init_args"]["classes"] = None


def _reads_a_table(encoder: Spec, table: Plain | None) -> bool:
    if encoder.get("class_path") == "mtl_mwgrad.ImageEncoder":
        return bool(table and encoder["init_args"].get("column"))
    return encoder.get("class_path") == "mtl_mwgrad.TableEncoder"


def upgraded_state(state: State) -> State:
    if table_state.KEY in state or LAYOUT not in state:
        return state
    return _without_index_names(state, ()) | table_state.packed(None, {"stratify": None})


def upgraded_config(config: Config) -> Config:
    """A table's run learnt no target on a logarithmic scale, so its config.yaml must not leave that to a trial."""
    data = config.get("data")
    is_saved_by_a_run = config.keys() >= {"recipe", "monitor", "init_from", "seed_everything"}
    is_of_table = isinstance(data, dict) and data.get("class_path", "").endswith(".TableDataModule")
    if is_saved_by_a_run and is_of_table and config["data"].get("init_args"):
        config["data"]["init_args"].setdefault("log_targets", [])
    return config


def _schema(encoder: Plain, table: Plain | None) -> Plain:
    """From the arguments of the encoder, and the DataModule's state if there is one."""
    inputs = []
    if "numeric" in encoder:
        for name, (centre, scale) in encoder["numeric"].items():
            is_flagged = name in encoder["flagged"]
            inputs.append({"kind": "number", "name": name, "centre": centre, "scale": scale, "flagged": is_flagged})
        for name, categories in encoder["categorical"].items():
            inputs.append({"kind": "category", "name": name, "categories": categories})
    else:
        settings = {key: value for key, value in encoder.items() if key != "column"}
        inputs.append({"kind": "pixels", "name": encoder["column"]} | settings)
    targets = [_target(name, kind, table) for name, kind in table["kinds"].items()] if table else []
    missing_values = encoder.get("missing_values")
    return {"inputs": inputs, "targets": targets, "missing_values": missing_values, "missing_by_value": False}


def _target(name: str, kind: str, table: Plain) -> Plain:
    column: Plain = {"kind": kind, "name": name}
    fitted = table["targets"][name]
    if kind == "regression":
        return column | {"cells": {"kind": "number", "name": name}, "mean": fitted[0], "std": fitted[1]}
    prior = table.get("priors", {}).get(name)
    return column | {"classes": fitted, "prior": prior if prior and len(prior) == len(fitted) else None}


def _split(table: Plain) -> Plain:
    return {"stratify": table["stratify"], "checksum": table["fingerprint"]}


def _rule(arguments: Mapping[str, Any]) -> Plain | None:
    numbers = ("val_fraction", "test_fraction", "split_seed")
    if not arguments.keys() >= set(numbers):
        return None
    return {name: arguments.get(name) for name in (*numbers, "split_column", "group_column")}


def _without_index_names(state: State, named_by_table: Collection[str]) -> State:
    """Classes that came from a table keep their names, even if those look like indices."""
    layout = stored_layout(state)
    for task, names in layout["classes"].items():
        if task not in named_by_table and _are_indices(names):
            layout["classes"][task] = None
    return dict(state) | {LAYOUT: encoded_layout(layout)}


def _are_indices(names: object) -> bool:
    return isinstance(names, list) and names == [str(index) for index in range(len(names))]
