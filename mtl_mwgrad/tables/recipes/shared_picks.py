"""Shares a trial's picks with the ranks that Lightning starts. They run the whole program again, but skip the trial."""

import atexit
import json
import os
import zlib
from pathlib import Path
from tempfile import NamedTemporaryFile

from torch import Tensor

from mtl_mwgrad.tables.recipes.presets import Picks, TableData
from mtl_mwgrad.tables.recipes.trial import rows_for_trial
from mtl_mwgrad.tables.splits.record import checksum


def variable_for(data: TableData, name: str) -> str:
    """The environment variable that names the file of this trial's picks. A program may try several tables."""
    parts = [rows_for_trial(data, "train"), rows_for_trial(data, "val")]
    asked = [name, data.log_targets, data.components, data.time_column, data.encoder.columns, list(parts[0].targets)]
    values = (tensor for rows in parts for tensor in (rows.inputs, *rows.targets.values(), rows.weights))
    return f"MWGRAD_PICKS_{zlib.crc32(repr(asked).encode())}_{checksum(v for v in values if isinstance(v, Tensor))}"


def save(variable: str, picks: Picks) -> None:
    with NamedTemporaryFile("w", prefix="mwgrad-picks-", delete=False) as file:
        json.dump(picks, file)
    atexit.register(Path(file.name).unlink, missing_ok=True)
    os.environ[variable] = file.name


def load(variable: str) -> Picks | None:
    """The first rank's picks, if that rank started this process."""
    if variable not in os.environ or os.environ.get("LOCAL_RANK", "0") == "0":
        return None
    return Picks(*json.loads(Path(os.environ[variable]).read_bytes()))
