"""From what earlier releases stored to today's format. An old run keeps its algorithm and its data split."""

from typing import Any

from mtl_mwgrad.checkpoints.matching import LAYOUT
from mtl_mwgrad.models.ensemble import encoded_layout

FORMAT_VERSION = 2

#: What format 1 did, for each argument of the model that it lacks.
ADDED_IN_2 = {"backbone": None, "freeze_backbone": False, "gram_space": "parameters", "lr_scheduler_interval": None}
_RUN_1 = {"recipe": "none", "monitor": "val/loss"}


def migrate(checkpoint: dict[str, Any]) -> None:
    """In place. The tensors stay as they are: only the model knows which of them it keeps stacked."""
    if checkpoint.get("format_version") != 1:
        return
    recipe = checkpoint["recipe"]
    recipe["model"], recipe["data"] = _model_of_1(recipe["model"]), _data_of_1(recipe["data"])
    tasks = recipe["model"].get("tasks", {})
    classes = {name: _arguments(spec).get("classes") for name, spec in tasks.items()}
    layout = {"classes": classes, "groups": [[name] for name in tasks]}
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key][LAYOUT] = encoded_layout(layout)
    checkpoint |= {"format_version": 2, "run": dict(_RUN_1), "first_epochs": dict.fromkeys(tasks, 0)}


def migrated_config(config: dict[str, Any]) -> dict[str, Any]:
    """A run's `config.yaml` holds every setting of its release, so one of format 1 is known by those that it lacks."""
    model, trainer = config.get("model"), config.get("trainer")
    is_saved = isinstance(model, dict) and isinstance(trainer, dict) and "head_estimator" in model
    if not (is_saved and "reload_dataloaders_every_n_epochs" in trainer) or "gram_space" in model:  # type: ignore[operator]
        return config
    return _RUN_1 | config | {"model": _model_of_1(model), "data": _data_of_1(config.get("data"))}  # type: ignore[arg-type]


def _model_of_1(model: dict[str, Any]) -> dict[str, Any]:
    waits_for_a_plateau = "ReduceLROnPlateau" in str(model.get("lr_scheduler"))
    return ADDED_IN_2 | ({"lr_scheduler_interval": "epoch"} if waits_for_a_plateau else {}) | model


def _data_of_1(data: Any) -> Any:
    if not (isinstance(data, dict) and str(data.get("class_path")).endswith(".TableDataModule")):
        return data
    return data | {"init_args": {"stratify": False} | _arguments(data)}


def _arguments(spec: Any) -> dict[str, Any]:
    return spec.get("init_args") or {}
