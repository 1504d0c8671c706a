"""Between a model and a table: it must be read, and split, as the model's own table was."""

import logging
from typing import Any

from mtl_mwgrad.data.tables.module import TableDataModule
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression

log = logging.getLogger(__name__)

#: Targets whose mean or deviation is off by this many deviations, or this factor, are on another scale.
ANOTHER_SCALE = 4


def link_table(ensemble: Ensemble, table: TableDataModule, stored_data: Any, is_new_fit: bool) -> None:
    """`stored_data` is the recipe of the DataModule in the model's checkpoint, if it came from one."""
    if (stored_data or {}).get("init_args", {}).get("stratify") is False:
        table.unstratify(scales_to_gaps=ensemble.encoder is not None)  # only a bare state dict brings no encoder
    had_a_table = ensemble.encoder is not None
    table.adopt(ensemble.encoder, ensemble.tasks)
    if not had_a_table:
        ensemble.encoder = table.encoder
    theirs = table.tasks
    for name, task in ensemble.tasks.items():
        if (
            isinstance(task, Classification)
            and task.has_unnamed_classes
            and isinstance(theirs.get(name), Classification)
        ):
            task.classes = theirs[name].classes or task.classes  # so that the next table is matched by name
    if had_a_table and is_new_fit:
        _rescale(ensemble, table)


def _rescale(ensemble: Ensemble, table: TableDataModule) -> None:
    """A regression keeps the scale of its first table, unless the new one's is another."""
    targets = table.dataset("train").targets
    for name, task in ensemble.tasks.items():
        if not isinstance(task, Regression) or task.measures_targets or name not in targets:
            continue
        labels = targets[name][~targets[name].isnan()].double()
        if len(labels) < 2 or not labels.std():
            continue
        state = task.column_state().clone()
        mean, std, (centre, scale) = labels.mean(), labels.std(), (state[0, 1], state[0, 2].sqrt())
        if max(abs(mean - centre) / scale, std / scale, scale / std) > ANOTHER_SCALE:
            state[0, 1], state[0, 2] = mean, std**2
            task.set_column_state(state)
            log.warning("%s: the targets are now %.4g ± %.4g, and are standardised by that.", name, mean, std)
    ensemble.refresh()
