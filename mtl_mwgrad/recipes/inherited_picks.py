"""Hands a trial's result to the ranks that Lightning starts. They run the whole script again, but skip the trial."""

import base64
import json
import os
import zlib

from mtl_mwgrad.data.split_record import checksum
from mtl_mwgrad.data.table import TableDataModule
from mtl_mwgrad.recipes.presets import Picks, table_encoder

VARIABLE = "MWGRAD_RECIPE_PICKS"


def question(data: TableDataModule, name: str) -> str:
    """A digest of what a trial is asked, since a script may make recipes for several tables."""
    columns, labels = table_encoder(data, name).columns, data.dataset("train").targets
    return (
        f"{zlib.crc32(repr([name, data.log_targets, columns, list(labels)]).encode())} {checksum([*labels.values()])}"
    )


def hand_down(asked: str, picks: Picks) -> None:
    # Compressed, because the scales of a very wide table would exceed the size limit of a variable.
    os.environ[VARIABLE] = base64.b64encode(zlib.compress(json.dumps([asked, picks]).encode())).decode()


def inherited(asked: str) -> Picks | None:
    """The first rank's answer to the same `question`, if that rank started this process."""
    if VARIABLE not in os.environ or os.environ.get("LOCAL_RANK", "0") == "0":
        return None
    answered, picks = json.loads(zlib.decompress(base64.b64decode(os.environ[VARIABLE])))
    return Picks(*picks) if answered == asked else None
