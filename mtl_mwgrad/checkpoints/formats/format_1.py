"""From format 1 to format 2.

Format 1 kept each particle's and each task's parameters apart, and did not name its tasks in a state dict. Its random
splits were not stratified, and its numeric inputs had no floor under their scale.
"""

from collections.abc import Mapping
from typing import Any

from torch import nn

from mtl_mwgrad.checkpoints.formats import table_state
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.ensemble import Ensemble, encoded_layout
from mtl_mwgrad.models.stacked import Stacked

#: What it did, for each setting that it lacks.
_MODEL = {"backbone": None, "freeze_backbone": False, "gram_space": "parameters", "lr_scheduler_interval": None}
_RUN = {"recipe": "none", "monitor": "val/loss"}


def upgrade(checkpoint: dict[str, Any]) -> None:
    """The tensors stay as they are: only the model knows which of them it keeps stacked."""
    recipe = checkpoint["recipe"]
    recipe["model"], recipe["data"] = _model(recipe["model"]), _data(recipe["data"])
    tasks = recipe["model"].get("tasks", {})
    classes = {name: _arguments(spec).get("classes") for name, spec in tasks.items()}
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key][LAYOUT] = _layout(classes)
    for key, state in checkpoint.items():
        if isinstance(state, dict) and {"fingerprint", "targets"} <= set(state):
            checkpoint[key] = upgraded_table_state(state, _arguments(recipe["data"] or {}))
    checkpoint |= {"run": dict(_RUN), "first_epochs": dict.fromkeys(tasks, 0)}


def upgraded_state(state: dict[str, Any], ensemble: Ensemble) -> dict[str, Any]:
    """Its tasks are taken to be the model's."""
    if LAYOUT in state or "flow.weights" not in state:
        return state
    split = {"stratify": False, "scales_to_steps": False}
    return state | {LAYOUT: _layout(ensemble.layout()["classes"])} | table_state.packed(None, split)


def upgraded_table_state(state: dict[str, Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    if "fingerprint" not in state or "kinds" in state:
        return state
    asked = arguments.get("targets") or {}
    kinds = {
        name: asked.get(name, "classification" if isinstance(fitted[0], str) else "regression")
        for name, fitted in state["targets"].items()
    }
    return {"kinds": kinds, "stratify": False} | state


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A run's `config.yaml` holds every setting of its release, so one of format 1 is known by those that it lacks."""
    model, trainer = config.get("model"), config.get("trainer")
    if not (isinstance(model, dict) and isinstance(trainer, dict)):
        return config
    if "head_estimator" not in model or "reload_dataloaders_every_n_epochs" not in trainer or "gram_space" in model:
        return config
    return _RUN | config | {"model": _model(model), "data": _data(config.get("data"))}


def optimized_names(checkpoint: Mapping[str, Any], ensemble: Ensemble) -> list[str]:
    """The trunks, the tasks, then each task's heads, all particle after particle."""

    def apart(prefix: str, particles: Any) -> list[str]:
        if not isinstance(particles, Stacked):
            return _trainable(prefix, particles)
        return [name for i in range(len(particles)) for name in _trainable(f"{prefix}.{i}", particles.module)]

    pairs = zip(ensemble.groups, ensemble.heads, strict=True)
    heads = ensemble.by_name([module] * len(group) for group, module in pairs)
    tasks = ensemble.tasks
    places = [(i, task) for i, task in enumerate(stored_layout(checkpoint["state_dict"])["classes"]) if task in tasks]
    names = apart("ensemble.trunks", ensemble.trunks)
    names += [name for place, task in places for name in _trainable(f"ensemble.task_list.{place}", tasks[task])]
    return names + [name for place, task in places for name in apart(f"ensemble.heads.{place}", heads[task])]


def _trainable(prefix: str, module: nn.Module) -> list[str]:
    return [name for name, parameter in module.named_parameters(prefix) if parameter.requires_grad]


def _layout(classes: dict[str, Any]) -> Any:
    return encoded_layout({"classes": classes, "groups": [[name] for name in classes]})


def _model(model: dict[str, Any]) -> dict[str, Any]:
    waits_for_a_plateau = "ReduceLROnPlateau" in str(model.get("lr_scheduler"))
    return _MODEL | ({"lr_scheduler_interval": "epoch"} if waits_for_a_plateau else {}) | model


def _data(data: Any) -> Any:
    if not (isinstance(data, dict) and str(data.get("class_path")).endswith(".TableDataModule")):
        return data
    return data | {"init_args": {"stratify": False} | _arguments(data)}


def _arguments(spec: Any) -> dict[str, Any]:
    return spec.get("init_args") or {}
