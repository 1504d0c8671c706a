"""From format 4 to format 5.

Format 4 advanced every schedule with each step unless it was told otherwise. It did not record which heads had learnt,
and only Hugging Face's masks marked padding. Of its validation rows it knew only how many there were, and the checksum
of a table's file.
"""

import logging
import math
import os
import zlib
from typing import Any

from lightning.pytorch import LightningDataModule

from mtl_mwgrad.checkpoints import Checkpoint, Config, State
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.layout import encoded_layout

log = logging.getLogger(__name__)

#: These schedules advance with each step by default today as well.
_STEP_SCHEDULES = ("WarmupLinearDecay", "OneCycleLR", "CyclicLR")


def upgrade(checkpoint: Checkpoint) -> None:
    calibration = checkpoint.setdefault("calibration", None)
    checkpoint.setdefault("validation_rows", _validation_rows(calibration))
    checkpoint.setdefault("first_epochs", {})
    recipe = checkpoint["recipe"]
    _keep_interval(recipe["model"])
    if recipe.get("subclass"):
        _keep_interval(recipe["subclass"]["init_args"])
    for key in checkpoint.keys() & {"state_dict", "current_model_state"}:  # the second is weight averaging's
        checkpoint[key] = upgraded_state(checkpoint[key])


def upgraded_state(state: State) -> State:
    if LAYOUT not in state or "untrained" in stored_layout(state):
        return state
    added = {"untrained": [], "is_fitted": True, "features": {"reads_every_mask": False}}
    return state | {LAYOUT: encoded_layout(stored_layout(state) | added)}


def upgraded_config(config: Config) -> Config:
    """A run's `config.yaml` is known by the settings that only a run writes down."""
    model = config.get("model")
    if config.keys() >= {"recipe", "monitor", "seed_everything"} and isinstance(model, dict):
        _keep_interval(model.get("init_args", model))
    return config


def drop_best_score_of_another_file(checkpoint: Checkpoint, datamodule: LightningDataModule | None) -> None:
    """If the table's file no longer has the stored checksum, its scores cannot be compared with the best so far."""
    run_state = checkpoint.get("callbacks", {}).get("RunCheckpoints", {})
    stored_crc = run_state.pop("data_crc", None)
    path = getattr(datamodule, "path", None)
    if stored_crc is None or not (isinstance(path, str) and os.path.isfile(path)):
        return
    if _crc(path) != stored_crc:
        log.warning("The data's file has changed since the checkpoint, so the next validation replaces best.ckpt.")
        run_state["best_loss"] = math.inf


def _crc(path: str) -> int:
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(2**20):
            crc = zlib.crc32(block, crc)
    return crc


def _validation_rows(calibration: dict[str, Any] | None) -> dict[str, list[float]]:
    """The calibration shows how many labels each task had among the validation rows."""
    if not isinstance(calibration, dict):
        return {}
    scores = calibration["scores"]
    return {"calibrated": [float(scores[task].isfinite().sum()) for task in sorted(scores)]}


def _keep_interval(model_arguments: dict[str, Any]) -> None:
    schedule = model_arguments.get("lr_scheduler")
    name = schedule.get("class_path", "") if isinstance(schedule, dict) else schedule
    if schedule is None or str(name).endswith(_STEP_SCHEDULES):
        return
    if "lr_scheduler_interval" in model_arguments and model_arguments["lr_scheduler_interval"] is None:
        model_arguments["lr_scheduler_interval"] = "step"
