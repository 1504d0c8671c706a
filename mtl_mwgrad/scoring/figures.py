"""Summing up the figures of many tasks."""

import math
from collections.abc import Mapping
from typing import Any

#: With more tasks than this, the progress bar shows their mean.
FEW_TASKS = 4
#: With more than this, tables and logs no longer show every task every time.
MANY_TASKS = 30


def means(tasks: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    """Each figure's mean over the tasks that define it."""
    values: dict[str, list[float]] = {}
    for figures in tasks.values():
        for key in (key for key, value in figures.items() if is_defined(value)):
            values.setdefault(key, []).append(figures[key])
    return {key: sum(defined) / len(defined) for key, defined in values.items()}


def is_defined(value: float | None) -> bool:
    return value is not None and not math.isnan(value)
