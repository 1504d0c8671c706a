"""From format 5 to format 6: where a table's schema is stored, and the record of its split.

Format 5 stored the schema three times: in the state dict, in the DataModule's state and in the encoder's arguments.
Its record of a split could still be in the form of any earlier format. What can be converted only beside the table
goes into the record's `unconverted`, for `old_splits.py`.
"""

from typing import Any

from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.checkpoints.encoder_state import FittedState
from mtl_mwgrad.checkpoints.formats import table_state

Plain = dict[str, Any]

_PARTS = ("train", "val", "test")
_ENCODER_ARGUMENTS = {"numeric", "categorical", "flagged"}
#: What a ruling of format 4 did, for each field that it lacks.
_RULING = {"checksum": 0, "probes": None, "repeats": 1, "leaves_out_copies": False}


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""
    encoder = checkpoint["recipe"]["encoder"]
    if encoder and encoder.get("init_args", {}).keys() - {"missing_values"} == _ENCODER_ARGUMENTS:
        encoder["init_args"] = {}
    # Lightning keeps a DataModule's state under the name of its class.
    tables = [key for key, state in checkpoint.items() if _is_state_of_a_table(state)]
    targets = []
    for key in tables:
        targets = checkpoint[key]["schema"]["targets"]
        rest = {name: value for name, value in checkpoint[key].items() if name not in ("schema", "split")}
        checkpoint[key] = {"mirror": True} | rest  # up to format 4, photos with maps were mirrored by default too
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key] = _upgraded(checkpoint[key], targets)


def is_upgraded(state: dict[str, Any]) -> bool:
    """Whether a bare state dict is of format 6 or later."""
    return encoder_state.KEY in state


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """A bare state dict, or a part of one that the user has picked."""
    return _upgraded(state, []) if table_state.KEY in state else state


def _is_state_of_a_table(state: object) -> bool:
    match state:
        case {"schema": {"inputs": list(), "targets": list()}, "split": _}:
            return True
    return False


def _upgraded(state: dict[str, Any], table_targets: list[Plain]) -> dict[str, Any]:
    """The model's schema takes those of the `table_targets` that it has no task for."""
    schema, split = table_state.unpacked(state) if table_state.KEY in state else (None, None)
    fitted = None
    if schema is not None or split is not None:
        record = None if split is None else _record(split, schema)
        if schema is not None:
            names = {column["name"] for column in schema["targets"]}
            schema["targets"] += [column for column in table_targets if column["name"] not in names]
        fitted = FittedState("TableEncoder", {"schema": schema, "split": record})
    return table_state.without(state) | encoder_state.packed(fitted)


def _record(split: Plain, schema: Plain | None) -> Plain:
    if _PARTS[0] not in split:
        return _unrecorded(split)
    rulings = [_ruling(ruling, split.get("probes")) for ruling in split.get("rulings", [])]
    record = {
        "rule": split["rule"],
        "is_whole": split["is_whole"],
        "listings": split.get("listings", []),
        "rulings": rulings,
        "targets": split.get("targets", []),
        "unconverted": None,
    }
    has_keys = any(len(split[part]) for part in _PARTS)
    # In format 4, the cutoff of a ruling could be the hash of a row's labels.
    may_tell_labels = any(ruling["labels"] and not ruling["leaves_out_copies"] for ruling in rulings)
    if not (has_keys or may_tell_labels):
        return record
    known_by = split.get("known_by", [])
    if has_keys and not known_by and schema is not None and schema["targets"]:
        # Format 3 did not say which labels its keys were made of. They were the model's targets, and the time.
        names = {column["name"] for column in schema["targets"]}
        if split["rule"].get("time_column"):
            names.add(split["rule"]["time_column"])
        known_by = [[sorted(names)]]
        record["targets"] = list(schema["targets"])
    record["unconverted"] = {"format": 4, "known_by": known_by} | {part: split[part] for part in _PARTS}
    return record


def _ruling(ruling: Plain, shared_probes: object) -> Plain:
    """The rulings of format 4 shared the probes of their record."""
    upgraded = _RULING | ruling
    if upgraded["probes"] is None and upgraded["labels"] is None:
        upgraded["probes"] = shared_probes
    return upgraded


def _unrecorded(split: Plain) -> Plain:
    """Formats 1 and 2 recorded no rows. They may tell how the split was made, and have a checksum of its table."""
    unconverted = {
        "format": 2 if split.get("scales_to_steps", True) else 1,
        "stratify": split.get("stratify"),
        "checksum": split.get("checksum"),
    }
    return {
        "rule": split.get("rule"),
        "is_whole": False,
        "listings": [],
        "rulings": [],
        "targets": [],
        "unconverted": unconverted,
    }
