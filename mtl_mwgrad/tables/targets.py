"""What a model's tasks take from a table's targets."""

from collections.abc import Mapping

from torch import Tensor

from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task


def name_classes(tasks: Mapping[str, Task], schema: Schema) -> None:
    """Classes that have no names take those of their column."""
    for column in schema.targets:
        task = tasks.get(column.name)
        if not isinstance(column, ClassTarget) or not isinstance(task, Classification):
            continue
        if task.has_unnamed_classes and len(column.classes) == len(task.classes):
            task.name_classes(column.classes)


def require_within_minimum(tasks: Mapping[str, Task], targets: Mapping[str, Tensor]) -> None:
    """Refuse further training on `targets` that lie below the lowest value that their task can predict."""
    for name, task in tasks.items():
        if not isinstance(task, Regression) or task.minimum is None or name not in targets:
            continue
        below = targets[name][targets[name] < task.minimum]
        if len(below):
            raise ValueError(
                f"The task {name!r} predicts nothing below {task.minimum:g}, and this table has {below.min():g}. "
                "Give the model this table's tasks: load(path, tasks=data.tasks, strict=False)."
            )
