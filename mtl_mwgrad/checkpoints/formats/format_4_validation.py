"""What format 4 and those before it knew of their validation rows: how many there were, and a table's checksum."""

import os
import zlib
from typing import Any


def upgrade(checkpoint: dict[str, Any]) -> None:
    calibration = checkpoint.get("calibration")
    if "validation_rows" not in checkpoint and isinstance(calibration, dict):
        checkpoint["validation_rows"] = {"calibrated": calibrated_counts(calibration)}


def calibrated_counts(calibration: dict[str, Any]) -> list[float]:
    """Per task, how many labels a calibration was made from."""
    return [float(scores.isfinite().sum()) for _, scores in sorted(calibration["scores"].items())]


def is_another_file(run_state: dict[str, Any], path: object) -> bool:
    """Whether the table at `path` is not the file whose checksum is in this state of `RunCheckpoints`."""
    if run_state.get("data_crc") is None or not (isinstance(path, str) and os.path.isfile(path)):
        return False
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(2**20):
            crc = zlib.crc32(block, crc)
    return bool(crc != run_state["data_crc"])
