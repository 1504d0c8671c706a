"""From format 1 to format 2.

Format 1 kept each particle's and each task's parameters apart, and did not name its tasks in a state dict. Its random
splits were not stratified, and its numeric inputs had no floor under their scale.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from mtl_mwgrad.checkpoints import Checkpoint, Config, Spec, State
from mtl_mwgrad.checkpoints.formats import table_state
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.layout import encoded_layout
from mtl_mwgrad.models.stacked import Stacked

#: For each setting that format 1 lacks, the value that does what it did.
_MODEL: dict[str, Spec] = {
    "backbone": None,
    "freeze_backbone": False,
    "gram_space": "parameters",
    "lr_scheduler_interval": None,
}
_RUN = {"recipe": "none", "monitor": "val/loss"}


def upgrade(checkpoint: Checkpoint) -> None:
    """The tensors stay as they are, because only the model knows which of them it keeps stacked."""
    recipe = checkpoint["recipe"]
    recipe["model"] = _model(recipe["model"])
    recipe["data"] = _data(recipe["data"])
    tasks = recipe["model"].get("tasks", {})
    classes = {name: _arguments(spec).get("classes") for name, spec in tasks.items()}
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key][LAYOUT] = _layout(classes)
    for key, value in checkpoint.items():
        if is_state_of_table(value):
            checkpoint[key] = _upgraded_table_state(value, _arguments(recipe["data"] or {}))
    checkpoint["run"] = dict(_RUN)
    checkpoint["first_epochs"] = dict.fromkeys(tasks, 0)


def upgraded_state(state: State, ensemble: Ensemble) -> State:
    """A bare state dict does not name its tasks, so they are taken to be the model's."""
    if LAYOUT in state or "flow.weights" not in state:
        return state
    split = {"stratify": False, "scales_to_steps": False}
    return state | {LAYOUT: _layout(ensemble.layout()["classes"])} | table_state.packed(None, split)


def is_state_of_table(value: object) -> bool:
    """Whether an entry of a checkpoint is a `TableDataModule`'s state. Its key is the name of any subclass."""
    return isinstance(value, dict) and {"fingerprint", "targets"} <= set(value)


def _upgraded_table_state(state: dict[str, Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the state of a `TableDataModule` that has these `arguments`."""
    if "kinds" in state:
        return state
    asked = arguments.get("targets") or {}
    kinds = {}
    for name, fitted in state["targets"].items():
        holds_classes = isinstance(fitted[0], str)  # or else a mean and a deviation
        kinds[name] = asked.get(name, "classification" if holds_classes else "regression")
    return {"kinds": kinds, "stratify": False} | state


def upgraded_config(config: Config) -> Config:
    """A run's `config.yaml` holds every setting of its release, so one of format 1 is known by those that it lacks."""
    model = config.get("model")
    trainer = config.get("trainer")
    if not (isinstance(model, dict) and isinstance(trainer, dict)):
        return config
    is_saved_by_a_run = "head_estimator" in model and "reload_dataloaders_every_n_epochs" in trainer
    if not is_saved_by_a_run or "gram_space" in model:
        return config
    return _RUN | config | {"model": _model(model), "data": _data(config.get("data"))}


def optimized_names(checkpoint: Checkpoint, ensemble: Ensemble) -> list[str]:
    """The parameters that the stored optimiser numbers: those of the trunks, the tasks, and then each task's heads."""
    pairs = zip(ensemble.groups, ensemble.heads, strict=True)
    heads = ensemble.by_name([module] * len(group) for group, module in pairs)
    tasks = ensemble.tasks
    stored_tasks = stored_layout(checkpoint["state_dict"])["classes"]
    places = {task: place for place, task in enumerate(stored_tasks) if task in tasks}
    names = _names_apart("ensemble.trunks", ensemble.trunks)
    for task, place in places.items():
        names += _trainable(f"ensemble.task_list.{place}", tasks[task])
    for task, place in places.items():
        names += _names_apart(f"ensemble.heads.{place}", heads[task])
    return names


def _names_apart(prefix: str, particles: nn.Module) -> list[str]:
    """The names that the particles' trainable parameters have if they are not stacked."""
    if not isinstance(particles, Stacked):
        return _trainable(prefix, particles)
    names = []
    for index in range(len(particles)):
        names += _trainable(f"{prefix}.{index}", particles.module)
    return names


def _trainable(prefix: str, module: nn.Module) -> list[str]:
    return [name for name, parameter in module.named_parameters(prefix) if parameter.requires_grad]


def _layout(classes: dict[str, list[str] | None]) -> Tensor:
    return encoded_layout({"classes": classes, "groups": [[name] for name in classes]})


def _model(arguments: dict[str, Spec]) -> dict[str, Spec]:
    defaults = dict(_MODEL)
    if "ReduceLROnPlateau" in str(arguments.get("lr_scheduler")):
        defaults["lr_scheduler_interval"] = "epoch"
    return defaults | arguments


def _data(data: Spec) -> Spec:
    if not (isinstance(data, dict) and str(data.get("class_path")).endswith(".TableDataModule")):
        return data
    return data | {"init_args": {"stratify": False} | _arguments(data)}


def _arguments(spec: Spec) -> dict[str, Spec]:
    return spec.get("init_args") or {}
