"""From the pickle of a model of format 3, 4 or 5 to today's. Formats 1 and 2 had no estimators, and no pickles.

Such a pickle holds every object of the model with the attributes that it had then. Its classes may have other
attributes today, or be stand-ins from `pickled_modules.py`. So nothing here calls them: their raw attributes are turned
into the checkpoint that their release would have written, and the converters do the rest.

A user's objects and pretrained backbones are used as they were pickled. They only get the attributes that they lack.
"""

from itertools import chain
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import Checkpoint, Spec, State
from mtl_mwgrad.checkpoints.differences import LIBRARY_ATTRIBUTES, Attributes, children, has_same_class, walk
from mtl_mwgrad.checkpoints.encoder_state import FittedState
from mtl_mwgrad.checkpoints.formats import format_5_columns, format_5_tasks, table_state
from mtl_mwgrad.checkpoints.formats.pickled_modules import StandIn
from mtl_mwgrad.checkpoints.formats.upgrading import upgrade
from mtl_mwgrad.checkpoints.matching import LAYOUT
from mtl_mwgrad.checkpoints.pickling import StoredModel, stored_model
from mtl_mwgrad.checkpoints.specs import needs_no_trust
from mtl_mwgrad.models.layout import encoded_layout
from mtl_mwgrad.pickled_names import is_ours
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.shipped import ShippedTask

#: The model's attributes that its checkpoint replaces, or that only served a running fit.
_CONVERTED = {"spec", "subclass_spec", "calibration", "split_record", "optimization", "optimized", "shard_backbone"}
_CONVERTED |= {"_first_epochs", "_validation_rows", "_fit", "_scoring", "_met", "modules_in_eval_mode"}
_CONVERTED |= {"kernel_space", "gram_space", "update_weights_every"}
#: What a module of ours keeps of its attributes. Which of its buffers are stored is for today's class to say.
_KEPT_BY_OURS = LIBRARY_ATTRIBUTES - {"_non_persistent_buffers_set"}
#: By the name of a column's class, its kind in a checkpoint.
_KINDS = {
    "BinaryTarget": "binary",
    "Category": "category",
    "ClassTarget": "classification",
    "Date": "date",
    "Duration": "duration",
    "Id": "id",
    "MaskTarget": "segmentation",
    "MultiLabelTarget": "multilabel",
    "Number": "number",
    "NumberTarget": "regression",
    "Photo": "image",
    "Pixels": "pixels",
    "Tags": "tags",
    "Text": "text",
    "ValueMapTarget": "dense_regression",
    "Vector": "vector",
}
#: Attributes of a schema or a column that only remember what has been computed.
_CACHED = ("slots", "files")
#: No other shipped encoder needs arguments, since the schema has all that they said.
_IMAGE_ENCODER_ARGUMENTS = ("channels", "size", "column", "mean", "std", "value_range", "background")


def converted_model(attributes: Attributes, cls: type[nn.Module]) -> StoredModel:
    """What today's pickle would hold of the model that has these old `attributes`."""
    if "optimized" not in attributes:
        raise ValueError("This model was pickled before mtl-mwgrad could open its pickles. Load its checkpoint.")
    model = SimpleNamespace(**attributes)
    checkpoint = _checkpoint(model)
    arguments = _own_arguments(model)
    upgrade(checkpoint)
    for _, module in walk(model):
        _complete(module)

    kept = {name: value for name, value in attributes.items() if name not in _CONVERTED}
    kept.setdefault("modules_to_train", attributes.get("modules_in_eval_mode", []))
    stored = stored_model(kept, checkpoint, arguments, cls, _has_same_class)
    # What our own modules hold beyond torch's attributes belongs to the old layout.
    modules = dict(walk(model))
    for path, changed in stored["attributes"].items():
        if path and is_ours(type(modules[path])):
            stored["attributes"][path] = {name: changed[name] for name in changed.keys() & _KEPT_BY_OURS}
    if vars(modules["ensemble"]).get("has_branches"):
        stored["attributes"].setdefault("ensemble.heads", {})["have_branches"] = True
    return stored


def _has_same_class(module: object, twin: nn.Module) -> bool:
    """Classes of ours have been renamed since, or have taken the place of torch's, as `Heads` has."""
    if isinstance(module, StandIn):
        return True
    return isinstance(twin, type(module)) if is_ours(type(twin)) else has_same_class(module, twin)


def _is_a(module: object, name: str) -> bool:
    """Whether the module's class is ours of that name, or derives from it."""
    return any(is_ours(base) and base.__name__ == name for base in type(module).__mro__)


def _complete(module: Any) -> None:
    """Give a module that may be used as it was pickled the attributes that its class needs today."""
    attributes = vars(module)
    if _is_a(module, "TextBackbone"):  # the first ones could only take the mean of their tokens
        for name, value in {"_modes": ("mean",), "_unpooled_tokens": 0, "_place": ""}.items():
            attributes.setdefault(name, value)
        attributes["_modules"].setdefault("dense", nn.Sequential())
    elif _is_a(module, "_Resize"):
        state = format_5_tasks.resize_state(torch.tensor(attributes["ratios"]))
        attributes["ratios"] = state[:3].tolist()
        attributes["follows_nested_image"] = bool(state[3])
    elif isinstance(module, Regression):
        attributes["constructor_keywords"].setdefault("loss", "squared")
        attributes.setdefault("head_has_units", False)
    elif _is_a(module, "TableEncoder"):  # the model's own gets its record of the split from the checkpoint
        values = {"schema": format_5_columns.upgraded_schema(_plain(module.schema)), "split": None}
        module.load_fitted_state(FittedState("TableEncoder", values), SimpleNamespace(tasks={}))


def _checkpoint(model: SimpleNamespace) -> Checkpoint:
    ensemble = children(model)["ensemble"]
    settings = {name: vars(model)[name] for name in ("kernel_space", "gram_space", "update_weights_every")}
    settings["temperature"] = vars(children(model)["flow"])["temperature"]
    recipe = {"model": model.spec | settings, "encoder": _encoder_spec(ensemble), "data": None, "seed": None}
    if vars(model).get("subclass_spec"):
        recipe["subclass"] = model.subclass_spec
    checkpoint = {
        "format_version": 5 if "feature_layout" in vars(ensemble) else 4,
        "recipe": recipe,
        "state_dict": _state_dict(model) | _table_state(model),
        "calibration": vars(model).get("calibration"),
        "first_epochs": vars(model)["_first_epochs"],
        "validation_rows": {},
        "lr": vars(model.optimization)["rate"],
    }
    if "_validation_rows" in vars(model):
        checkpoint["validation_rows"] = vars(vars(model)["_validation_rows"])["sums"]
    return checkpoint


def _own_arguments(model: SimpleNamespace) -> dict[str, Any]:
    """The objects themselves, for the constructor's arguments that hold a user's code."""
    ensemble = children(model)["ensemble"]
    flow = children(model)["flow"]
    objects = {
        "estimator": children(flow)["estimator"],
        "weighting": children(flow)["weighting"],
        "head_estimator": children(model)["head_estimator"],
        "optimizer": vars(model.optimization)["optimizer"],
        "lr_scheduler": vars(model.optimization)["scheduler"],
        "losses": dict(vars(ensemble).get("losses", {})),
    }
    arguments = {name: value for name, value in objects.items() if not needs_no_trust(model.spec.get(name))}
    if not needs_no_trust(model.spec["tasks"]):
        tasks = _tasks(ensemble)
        arguments["tasks"] = {name: _task(tasks[name], spec) for name, spec in model.spec["tasks"].items()}
    return arguments


def _tasks(ensemble: object) -> dict[str, Any]:
    return dict(zip(vars(ensemble)["names"], children(children(ensemble)["task_list"]).values(), strict=True))


def _task(task: object, spec: Spec) -> Spec:
    """A shipped task is made again around the factory of its head. A user's may hold what no spec tells."""
    if not is_ours(type(task)) or "init_args" not in spec:
        return task
    if "head" not in spec["init_args"]:
        return spec
    return spec | {"init_args": spec["init_args"] | {"head": vars(task)["constructor_keywords"]["head"]}}


# The state dict


def _state_dict(model: SimpleNamespace) -> State:
    state: State = {}
    parts = (walk(children(model)[name], name) for name in ("ensemble", "flow", "head_estimator"))
    for path, module in chain.from_iterable(parts):  # all else is a subclass's, and is used as it was pickled
        attributes = vars(module)
        entries = attributes["_parameters"] | attributes["_buffers"] | {"_extra_state": _extra_state(module)}
        for name, value in entries.items():
            if value is not None and name not in attributes["_non_persistent_buffers_set"]:
                state[f"{path}.{name}"] = value
    state[LAYOUT] = encoded_layout(_layout(children(model)["ensemble"]))
    return state


def _extra_state(module: Any) -> object:
    """What the module's `get_extra_state` gave, or None if it had none."""
    name = type(module).__name__
    if "_target_scale" in children(module):
        return _regression_state(module)
    if not is_ours(type(module)):
        has_extra_state = type(module).get_extra_state is not nn.Module.get_extra_state
        return module.get_extra_state() if has_extra_state else None
    if name == "Flow":
        return torch.tensor(vars(module)["dim"])
    if name == "SeedSequence":
        return torch.tensor(vars(module)["position"])
    if name == "_Resize":
        return torch.tensor(vars(module)["ratios"])
    if name in ("UW", "FAMO", "DWA", "GeometricMean"):  # only they can read TorchJD's objects
        return module.get_extra_state()
    return None


def _regression_state(task: object) -> Tensor:
    scale = vars(children(task)["_target_scale"])
    moments = scale["moments"].flatten()
    offset = scale["settings"][0, 1:]
    has_old_gradient = vars(task).get("variance_gradient") == "likelihood"
    switches = moments.new_tensor([has_old_gradient + 2 * vars(task).get("head_has_units", False)])
    return torch.cat([moments, switches, offset[offset.isfinite()]])


def _layout(ensemble: object) -> dict[str, Any]:
    attributes = vars(ensemble)
    layout = {
        "classes": {name: _class_names(task) for name, task in _tasks(ensemble).items()},
        "groups": [vars(group)["names"] for group in attributes["groups"]],
    }
    if attributes.get("losses"):
        layout["losses"] = list(attributes["losses"])
    if "feature_layout" in attributes:
        layout["untrained"] = sorted(attributes.get("untrained", ()))
        layout["is_fitted"] = attributes.get("is_fitted", True)
        layout["features"] = vars(attributes["feature_layout"])
    return layout


def _class_names(task: object) -> list[str] | None:
    classes = vars(task).get("classes") if isinstance(task, ShippedTask) else task.classes  # type: ignore[attr-defined]
    if classes is None or classes is vars(task).get("_indices"):
        return None
    return [str(name) for name in classes]


# The encoder, the schema and the record of the split


def _encoder_spec(ensemble: object) -> Spec:
    """A user's encoder has none, since it is used as it was pickled."""
    encoder = children(ensemble).get("encoder")
    if encoder is None or not is_ours(type(encoder)):
        return None
    name = type(encoder).__name__
    arguments = {key: value for key, value in vars(encoder).items() if key in _IMAGE_ENCODER_ARGUMENTS}
    return {"class_path": f"mtl_mwgrad.{name}", "init_args": arguments}


def _table_state(model: SimpleNamespace) -> State:
    """Format 3 kept the record in the model, and the schema of a table of images in their encoder."""
    ensemble = children(model)["ensemble"]
    schema = None
    record = vars(model).get("split_record")
    outermost = children(ensemble).get("encoder")
    if is_ours(type(outermost)) or _is_a(outermost, "TableEncoder"):  # any other keeps what it holds
        for _, encoder in walk(outermost):
            if type(vars(encoder).get("schema")).__name__ == "Schema":
                schema = vars(encoder)["schema"]
                record = vars(encoder).get("split_record") or record
    if schema is None and vars(ensemble).get("loaded_table_state"):
        return dict(vars(ensemble)["loaded_table_state"])
    return table_state.packed(_plain(schema), None if record is None else _plain_record(record))


def _plain(value: Any) -> Any:
    """A schema, or any part of one."""
    name = type(value).__name__
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not is_ours(type(value)):
        return value
    if name == "Array":
        return {"array": vars(value)["tensor"]}
    fields = {key: _plain(item) for key, item in vars(value).items() if key not in _CACHED}
    return fields if name == "Schema" else {"kind": _KINDS[name]} | fields


def _plain_record(record: object) -> dict[str, Any]:
    plain = _plain_fields(record)
    if "keys" not in plain:  # the model came from a checkpoint of format 1 or 2, which recorded no rows
        return plain
    for part, keys in zip(("train", "val", "test"), plain.pop("keys"), strict=True):
        plain[part] = torch.from_numpy(np.array(keys).view(np.int64))
    plain["targets"] = _plain(plain.get("targets", ()))
    plain["rulings"] = [_plain_fields(ruling) for ruling in plain.get("rulings", ())]
    plain["listings"] = [_plain_listing(listing) for listing in plain.get("listings", ())]
    return plain


def _plain_listing(listing: object) -> dict[str, Any]:
    fields = _plain_fields(listing)
    arrays = {name: value for name, value in fields.items() if isinstance(value, Tensor)}
    return {"rule": fields["rule"], "copies_are_natural": fields["copies_are_natural"], "arrays": arrays}


def _plain_fields(holder: object) -> dict[str, Any]:
    """The attributes of a record or of one of its parts, with the rule as a dict and each array as a tensor."""
    fields = dict(vars(holder))
    for name, value in fields.items():
        if type(value).__name__ == "SplitRule":
            fields[name] = dict(vars(value))
        elif type(value).__name__ == "Array":
            fields[name] = vars(value)["tensor"]
    return fields
