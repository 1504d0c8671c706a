"""What a model's tasks take from a table's targets."""

import logging
from collections.abc import Mapping

from torch import Tensor

from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.target_scale import is_another_scale
from mtl_mwgrad.tasks.task import Task

log = logging.getLogger(__name__)


def name_classes(tasks: Mapping[str, Task], schema: Schema) -> None:
    """Classes that have no names take those of their column."""
    for column in (column for column in schema.targets if isinstance(column, ClassTarget)):
        task = tasks.get(column.name)
        if isinstance(task, Classification) and task.has_unnamed_classes and len(column.classes) == len(task.classes):
            task.name_classes(column.classes)


def rescale(tasks: Mapping[str, Task], targets: Mapping[str, Tensor]) -> None:
    """Before a further fit. A regression keeps its scale, unless that of the training `targets` is another."""
    for name, task in tasks.items():
        if not isinstance(task, Regression) or task.measures_targets or task.entry_shape or name not in targets:
            continue
        labels = targets[name][~targets[name].isnan()].double()
        if task.minimum is not None and (labels < task.minimum).any():
            raise ValueError(
                f"The task {name!r} predicts nothing below {task.minimum:g}, and this table has {labels.min():g}. "
                "Give the model this table's tasks: load(path, tasks=data.tasks, strict=False)."
            )
        labels = task.learnt(labels)
        scale = (labels.mean().item(), labels.std().item()) if len(labels) > 1 else (0, 0)
        if scale[1] and is_another_scale(task.mean_and_std, scale):
            task.mean, task.std = scale
            task.set_scale(*scale)
            log.warning("%s: the targets are now %.4g ± %.4g, and are standardised by that.", name, *scale)
