"""From format 5 to format 6: the settings of a run, and its callbacks.

Format 5 still took checkpoints of format 1 as they were. Those name no monitor, and do not record their batching.
"""

import logging
from collections.abc import Mapping
from typing import Any

log = logging.getLogger(__name__)


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""
    if "RunCheckpoints" in checkpoint.get("callbacks", {}):
        checkpoint["callbacks"]["RunCheckpoints"].setdefault("monitor", "val/loss")
    if "batching" in checkpoint:
        checkpoint["batching"] = {"batch_size": None, "steps": None} | checkpoint["batching"]


def unrecorded_batching(configured: Mapping[str, int], devices: int) -> dict[str, Any]:
    """The entry `batching` for a checkpoint of format 1, which only the run's `config.yaml` can supply.

    Args:
        configured: What that config says of `batch_size`, `devices` and `accumulation`.
        devices: The number of devices on which the run is being resumed.
    """
    if "devices" not in configured:
        log.warning(
            "This run did not record its number of devices, so it is taken to be %d, as now. If it was another, stop "
            "and write it as trainer.devices in the run's config.yaml.",
            devices,
        )
    return {"devices": devices, "batch_size": None, "steps": None, **configured}
