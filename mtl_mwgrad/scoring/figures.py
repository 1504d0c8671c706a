"""Summing up the figures of many tasks."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

#: With more tasks than this, the progress bar shows their mean.
FEW_TASKS = 4
#: With more than this, tables and logs no longer show every task every time.
MANY_TASKS = 30
HIGHER_IS_BETTER = ("auroc", "miou", "accuracy")


def means(tasks: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    """Each figure's mean over the tasks that define it."""
    values: dict[str, list[float]] = {}
    for figures in tasks.values():
        for key in (key for key, value in figures.items() if is_defined(value)):
            values.setdefault(key, []).append(figures[key])
    return {key: sum(defined) / len(defined) for key, defined in values.items()}


def is_defined(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def skill_key(figures: Mapping[str, Any]) -> str | None:
    """The one figure to show a task by. More of it is better and 1 is best, so that tasks compare."""
    return next((key for key in figures if key in (*HIGHER_IS_BETTER, "r2")), None)


def compared_figure(figures: Mapping[str, Any]) -> str:
    """The figure that two models of a task are compared by. A change relative to R² would mean nothing near zero."""
    key = skill_key(figures)
    return key if key is not None and key in HIGHER_IS_BETTER else "rmse" if "rmse" in figures else "loss"


def front_figures(particles: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Per task, its `compared_figure`, if that is defined for all the `particles` of a report."""
    keys = {name: compared_figure(figures) for name, figures in particles[0]["tasks"].items()}
    return {n: key for n, key in keys.items() if all(is_defined(own["tasks"][n].get(key)) for own in particles)}


def dominated(particles: Sequence[Mapping[str, Any]]) -> list[bool]:
    """Per particle, whether another is as good on every task and better on one."""
    signs = {(name, key): 1 if key in HIGHER_IS_BETTER else -1 for name, key in front_figures(particles).items()}
    skills = [[sign * own["tasks"][name][key] for (name, key), sign in signs.items()] for own in particles]
    return [any(other != own and all(map(operator.ge, other, own)) for other in skills) for own in skills]
