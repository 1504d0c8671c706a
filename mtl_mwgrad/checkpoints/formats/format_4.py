"""From format 4 to format 5.

Format 4 advanced every schedule with each step unless it was told otherwise.
"""

from typing import Any

#: Today's default for these is the step too.
_STEP_SCHEDULES = ("WarmupLinearDecay", "OneCycleLR", "CyclicLR")


def upgrade(checkpoint: dict[str, Any]) -> None:
    recipe = checkpoint["recipe"]
    _keep_interval(recipe["model"])
    if recipe.get("subclass"):
        _keep_interval(recipe["subclass"]["init_args"])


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
