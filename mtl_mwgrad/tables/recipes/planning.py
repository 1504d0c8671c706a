"""From what was picked for a table to the plan of its run, for Python and the command line alike."""

import math
from copy import copy

from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.recipes import finetune, presets
from mtl_mwgrad.tables.recipes.plan import Plan
from mtl_mwgrad.tables.recipes.presets import Picks


def plan(data: TableDataModule, picks: Picks, devices: int, batch_size: int | None) -> Plan:
    """The number of steps does not depend on the `devices`: they share one batch, unless `batch_size` gives theirs."""
    batch_size = batch_size or math.ceil(_on_one_device(data, picks, None).batch_size / devices)
    return _on_one_device(data, picks, batch_size * devices)._replace(batch_size=batch_size)


def _on_one_device(data: TableDataModule, picks: Picks, batch_size: int | None) -> Plan:
    data = copy(data)
    data.batch_size = batch_size
    return finetune.plan(data) if picks.name == "finetune" else presets.plan(data, picks)
