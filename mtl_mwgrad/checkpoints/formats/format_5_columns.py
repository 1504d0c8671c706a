"""From format 5 to format 6: columns and the schema.

Up to format 5, `image_column` was a kind of column of its own, `pixels`, and its model had an `ImageEncoder` that
named the column. A stored column also lacked each field that was added after it was written.
"""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.formats import table_state

Plain = dict[str, Any]

#: A subclass of `ImageEncoder` is known by having its arguments.
_IMAGE_ENCODER_ARGUMENTS = {"channels", "size", "column", "mean", "std", "value_range", "background"}
_SCHEMA: Plain = {
    "inputs": [],
    "targets": [],
    "missing_values": None,
    "missing_by_value": True,
    "header_rows": [],
    "components": None,
}
_NUMBER: Plain = {
    "centre": 0.0,
    "scale": 1.0,
    "flagged": False,
    "seen": None,
    "unit": "",
    "decimal": None,
    "decimal_varies": False,
}
_PRETRAINED: Plain = {
    "encoder": "",
    "fingerprint": "",
    "is_finetuned": False,
    "centres": [],
    "scales": [],
    "flagged": False,
}
_CLASSES: Plain = {"classes": [], "prior": None}
_MAP: Plain = {"size": [], "ignore_index": None, "refuses_pages": False}
#: Per kind of column, what it did where it lacks a field.
_COLUMNS: dict[str, Plain] = {
    "number": _NUMBER,
    "duration": _NUMBER,
    "category": {"categories": [], "pools": False, "new_share": 1.0},
    "date": {
        "order": None,
        "first_year": 1950,
        "zones": [],
        "has_days": True,
        "span": [0.0, 0.0],
        "cycles": [],
        "has_trend": True,
        "flagged": False,
    },
    "id": {
        "folds_case": False,
        "beside": None,
        "signals": [],
        "keys": None,
        "features": None,
        "witnesses": None,
        "counts": None,
        "fits": None,
        "new_share": 1.0,
    },
    "tags": {"separator": "", "tags": [], "pools": False, "new_share": 1.0},
    "vector": {"size": 0, "separator": "", "centres": [], "scales": [], "flagged": False},
    "text": _PRETRAINED | {"max_tokens": 256, "words": [], "rarities": [], "word_scale": 1.0},
    "image": _PRETRAINED | {"size": [], "is_bicubic": False, "value_range": None, "background": 0, "channels": 3},
    "classification": _CLASSES,
    "binary": _CLASSES,
    "multilabel": {"separator": "", "classes": [], "empty_cells": "unknown"},
    "regression": {"mean": None, "std": None, "minimum": None, "log_offset": None, "is_long_tailed": False},
    "segmentation": _MAP | {"codes": [], "colours": None, "shares": None},
    "dense_regression": _MAP | {"channels": 1, "mean": None, "std": None},
}


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""
    schema_of_images = _upgrade_image_encoder(checkpoint["recipe"])
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # The second is weight averaging's.
        checkpoint[key] = upgraded_state(checkpoint[key], schema_of_images)
    # Lightning keeps a DataModule's state under the name of its class.
    for key, state in checkpoint.items():
        match state:
            case {"schema": {"inputs": list(), "targets": list()}, "split": _}:
                checkpoint[key] = state | {"schema": upgraded_schema(state["schema"])}


def upgraded_state(state: dict[str, Any], fallback: Plain | None = None) -> dict[str, Any]:
    """A model's state dict. If it holds no schema, it gets the `fallback`."""
    schema, split = table_state.unpacked(state) if table_state.KEY in state else (None, None)
    schema = schema or fallback
    if schema is None and split is None:
        return state
    if schema is not None:
        schema = upgraded_schema(schema)
    if split is not None and "targets" in split:
        split["targets"] = [_column(column) for column in split["targets"]]
    return table_state.without(state) | table_state.packed(schema, split)


def upgraded_schema(schema: Plain) -> Plain:
    upgraded = _SCHEMA | schema
    for role in ("inputs", "targets"):
        upgraded[role] = [_column(column) for column in upgraded[role]]
    return upgraded


def _column(column: Plain) -> Plain:
    if column.get("kind") == "pixels":
        column = _photo(column["name"], column)
    upgraded = _COLUMNS.get(column.get("kind", ""), {}) | column
    for field in ("cells", "beside"):  # These fields hold a further column.
        if upgraded.get(field):
            upgraded[field] = _column(upgraded[field])
    return upgraded


def _photo(name: str, pixels: Mapping[str, Any]) -> Plain:
    """A column of photos without an encoder, from a column of `pixels` or from the arguments of an `ImageEncoder`."""
    side = pixels.get("size", 64)
    return {
        "kind": "image",
        "name": name,
        "channels": pixels.get("channels", 3),
        "size": [side, side],
        "centres": list(pixels.get("mean") or []),
        "scales": list(pixels.get("std") or []),
        "value_range": pixels.get("value_range"),
        "background": pixels.get("background", 0),
    }


def _upgrade_image_encoder(recipe: Plain) -> Plain | None:
    """An `ImageEncoder` that names a column becomes a `TableEncoder`. The result is then a schema of that column."""
    encoder = recipe.get("encoder") or {}
    arguments = dict(encoder.get("init_args", {}))
    is_subclass_without_column = arguments.keys() == _IMAGE_ENCODER_ARGUMENTS and arguments["column"] is None
    if encoder.get("class_path") != "mtl_mwgrad.ImageEncoder" and not is_subclass_without_column:
        return None
    column = arguments.pop("column", None)
    if column is None:
        recipe["encoder"] = encoder | {"init_args": arguments}
        return None
    without_columns: Plain = {"numeric": {}, "categorical": {}, "flagged": [], "missing_values": None}
    recipe["encoder"] = {"class_path": "mtl_mwgrad.TableEncoder", "init_args": without_columns}
    return {"inputs": [_photo(column, arguments)]}
