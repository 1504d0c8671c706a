"""From format 4 to format 5.

Format 4 advanced every schedule with each step unless it was told otherwise. It did not record which heads had learnt,
and only Hugging Face's masks marked padding.
"""

from typing import Any

from mtl_mwgrad.checkpoints.formats import format_4_validation
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.ensemble import encoded_layout

#: Today's default for these is the step too.
_STEP_SCHEDULES = ("WarmupLinearDecay", "OneCycleLR", "CyclicLR")


def upgrade(checkpoint: dict[str, Any]) -> None:
    format_4_validation.upgrade(checkpoint)
    recipe = checkpoint["recipe"]
    _keep_interval(recipe["model"])
    if recipe.get("subclass"):
        _keep_interval(recipe["subclass"]["init_args"])
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key] = upgraded_state(checkpoint[key])


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    if LAYOUT not in state or "untrained" in stored_layout(state):
        return state
    added = {"untrained": [], "is_fitted": True, "features": {"reads_every_mask": False}}
    return state | {LAYOUT: encoded_layout(stored_layout(state) | added)}


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A run's `config.yaml` is known by the settings that only a run writes down."""
    model = config.get("model")
    if config.keys() >= {"recipe", "monitor", "seed_everything"} and isinstance(model, dict):
        _keep_interval(model.get("init_args", model))
    return config


def _keep_interval(model: dict[str, Any]) -> None:
    schedule = model.get("lr_scheduler")
    name = schedule.get("class_path", "") if isinstance(schedule, dict) else schedule
    if schedule is None or str(name).endswith(_STEP_SCHEDULES):
        return
    if model.get("lr_scheduler_interval", "") is None:
        model["lr_scheduler_interval"] = "step"
