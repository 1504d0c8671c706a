"""Summing up the figures of many tasks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

#: One task's figures by name, as `metrics.json` holds them. None is a figure that the labels do not define.
TaskFigures = dict[str, Any]
#: Each task's figures, by the task's name.
Figures = dict[str, TaskFigures]

#: With more tasks than this, the progress bar shows their mean.
FEW_TASKS = 4
#: With more than this, tables and logs no longer show every task every time.
MANY_TASKS = 30
HIGHER_IS_BETTER = ("auroc", "miou", "accuracy")


def means(tasks: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    """Each figure's mean over the tasks that define it."""
    values: dict[str, list[float]] = {}
    for figures in tasks.values():
        for key, value in figures.items():
            if is_defined(value):
                values.setdefault(key, []).append(value)
    return {key: sum(defined) / len(defined) for key, defined in values.items()}


def is_defined(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def skill_key(figures: Mapping[str, Any]) -> str | None:
    """The one figure to show a task by. More of it is better and 1 is best, so that tasks can be compared."""
    return next((key for key in figures if key in (*HIGHER_IS_BETTER, "r2")), None)


def compared_figure(figures: Mapping[str, Any]) -> str:
    """The figure that two models of a task are compared by. A change relative to R² would mean nothing near zero."""
    key = skill_key(figures)
    if key is not None and key in HIGHER_IS_BETTER:
        return key
    return "rmse" if "rmse" in figures else "loss"


def front_figures(particles: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Per task, its `compared_figure`, if that is defined for all the `particles` of a report."""
    keys = {}
    for name, figures in particles[0]["tasks"].items():
        key = compared_figure(figures)
        if all(is_defined(particle["tasks"][name].get(key)) for particle in particles):
            keys[name] = key
    return keys


def dominated(particles: Sequence[Mapping[str, Any]]) -> list[bool]:
    """Per particle, whether another is as good on every task and better on one."""
    keys = front_figures(particles)
    skills = [_skills(particle["tasks"], keys) for particle in particles]
    return [any(_dominates(other, own) for other in skills) for own in skills]


def _skills(figures: Figures, keys: Mapping[str, str]) -> list[float]:
    """The figure that `keys` names for each task, with the sign that makes more of it better."""
    return [figures[name][key] if key in HIGHER_IS_BETTER else -figures[name][key] for name, key in keys.items()]


def _dominates(skills: list[float], others: list[float]) -> bool:
    return skills != others and all(skill >= other for skill, other in zip(skills, others, strict=True))
