"""Whether sharing helps: each task's figure in a joint run, against the same task trained alone.

Δm (Maninis et al., 2019) is the mean over the tasks of (joint - alone) / alone, in percent, with the sign turned
where higher is better. Below zero, sharing helps.
"""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.scoring.figures import HIGHER_IS_BETTER, compared_figure


def relative_change(joint: Mapping[str, Any], alone: Mapping[str, Any]) -> float | None:
    """How much worse the task is in the joint run, in percent. None if a figure is undefined, or zero when alone."""
    key = compared_figure(joint)
    if joint.get(key) is None or not alone.get(key):
        return None
    worse_by = alone[key] - joint[key] if key in HIGHER_IS_BETTER else joint[key] - alone[key]
    return 100 * worse_by / abs(alone[key])
