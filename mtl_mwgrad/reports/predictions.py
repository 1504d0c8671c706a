"""Predictions as CSV or JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

from mtl_mwgrad.files import as_json, csv_text
from mtl_mwgrad.tasks.task import Prediction, Task

#: Per task: prediction, confidence, data_uncertainty, model_uncertainty.
Record = dict[str, dict[str, Any]]


def as_records(tasks: Mapping[str, Task], predictions: Mapping[str, Prediction]) -> list[Record]:
    """One record per example, with classes under their names."""
    per_task = {}
    for name, prediction in predictions.items():
        classes, values = tasks[name].classes, prediction.value.tolist()
        columns = {"prediction": values if classes is None else [classes[index] for index in values]}
        for key in ("confidence", "data_uncertainty", "model_uncertainty"):
            columns[key] = [None if x != x else float(f"{x:.7g}") for x in getattr(prediction, key).tolist()]
        per_task[name] = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return [dict(zip(per_task, row, strict=True)) for row in zip(*per_task.values(), strict=True)]


def to_json(names: Sequence[Mapping[str, Any]], records: Sequence[Record]) -> str:
    return as_json([{"input": name, "tasks": record} for name, record in zip(names, records, strict=True)])


def to_csv(names: Sequence[Mapping[str, Any]], records: Sequence[Record]) -> str:
    header = [*names[0], *(f"{task}_{key}" for task, own in records[0].items() for key in own)]
    rows = (
        [*name.values(), *(value for own in record.values() for value in own.values())]
        for name, record in zip(names, records, strict=True)
    )
    return csv_text([header, *rows])


WRITERS = {".csv": to_csv, ".json": to_json}
