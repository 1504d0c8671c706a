"""Whether sharing helps: each task's figure in a joint run, against the same task trained alone.

Δm (Maninis et al., 2019) is the mean over the tasks of (joint - alone) / alone, in percent, with the sign turned
where higher is better. Below zero, sharing helps.
"""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.reports.metrics_table import skill_key

HIGHER_IS_BETTER = ("auroc", "miou", "accuracy")


def compared_figure(figures: Mapping[str, Any]) -> str:
    """The figure that Δm takes for a task. R² would not do: a change relative to it means nothing near zero."""
    key = skill_key(figures)
    return key if key is not None and key in HIGHER_IS_BETTER else "rmse" if "rmse" in figures else "loss"


def relative_change(joint: Mapping[str, Any], alone: Mapping[str, Any]) -> float | None:
    """How much worse the task is in the joint run, in percent. None if a figure is undefined, or zero when alone."""
    key = compared_figure(joint)
    if joint.get(key) is None or not alone.get(key):
        return None
    worse_by = alone[key] - joint[key] if key in HIGHER_IS_BETTER else joint[key] - alone[key]
    return 100 * worse_by / abs(alone[key])
