"""Hands a trial's result to the ranks that Lightning starts. They run the whole script again, but skip the trial."""

import base64
import json
import os
import zlib

from torch import Tensor

from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.recipes.presets import Picks, table_encoder
from mtl_mwgrad.tables.splits.record import checksum

VARIABLE = "MWGRAD_RECIPE_PICKS"


def question(data: TableDataModule, name: str) -> str:
    """A digest of what a trial is asked, since a script may make recipes for several tables."""
    columns, parts = table_encoder(data, name).columns, [data.dataset("train"), data.dataset("val")]
    asked = [name, data.log_targets, data.time_column, columns, list(parts[0].targets)]
    values = (tensor for rows in parts for tensor in (rows.inputs, *rows.targets.values(), rows.weights))
    return f"{zlib.crc32(repr(asked).encode())} {checksum(value for value in values if isinstance(value, Tensor))}"


def hand_down(asked: str, picks: Picks) -> None:
    # Compressed, because the scales of a very wide table would exceed the size limit of a variable.
    os.environ[VARIABLE] = base64.b64encode(zlib.compress(json.dumps([asked, picks]).encode())).decode()


def inherited(asked: str) -> Picks | None:
    """The first rank's answer to the same `question`, if that rank started this process."""
    if VARIABLE not in os.environ or os.environ.get("LOCAL_RANK", "0") == "0":
        return None
    answered, picks = json.loads(zlib.decompress(base64.b64decode(os.environ[VARIABLE])))
    return Picks(*picks) if answered == asked else None
