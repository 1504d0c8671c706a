"""Predictions as CSV, JSON or NumPy's .npz."""

import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mtl_mwgrad.files import as_json, csv_text
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Prediction, Task

#: Per task, arrays with a row per example: prediction, confidence, the two uncertainties, and a set or its bounds.
Answers = dict[str, dict[str, np.ndarray]]
Names = Sequence[Mapping[str, Any]]  # per example, the columns that identify it
Tasks = Mapping[str, Task]


def require_fitting(tasks: Tasks, suffix: str) -> None:
    for name, task in tasks.items():
        if suffix == ".csv" and isinstance(task, ShippedTask) and task.is_dense:
            raise ValueError(
                f"The task {name!r} predicts a map, which no CSV row holds. Give an --output in .npz or .json."
            )


def as_arrays(tasks: Tasks, predictions: Mapping[str, Prediction], regions: Mapping[str, Any]) -> Answers:
    answers = {}
    for name in tasks:
        _, value, *doubts = predictions[name]
        own = dict(zip(("prediction", *Prediction._fields[2:]), (value, *doubts), strict=True))
        if (region := regions.get(name)) is not None:
            own |= dict(zip(("lower", "upper"), region, strict=True)) if isinstance(region, tuple) else {"set": region}
        answers[name] = {key: tensor.cpu().numpy() for key, tensor in own.items()}
    return answers


def joined(batches: Sequence[Answers]) -> Answers:
    return {
        name: {key: np.concatenate([batch[name][key] for batch in batches]) for key in own}
        for name, own in batches[0].items()
    }


def to_npz(names: Names, answers: Answers, tasks: Tasks) -> bytes:
    """Classes stay indices."""
    arrays: dict[str, Any] = {key: np.array([own[key] for own in names]) for key in names[0]}
    arrays |= {f"{name}/{key}": array for name, own in answers.items() for key, array in own.items()}
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def to_json(names: Names, answers: Answers, tasks: Tasks) -> bytes:
    columns = {name: _readable(own, tasks[name]) for name, own in answers.items()}
    records = [
        {
            "input": about,
            "tasks": {name: {key: cells[row] for key, cells in own.items()} for name, own in columns.items()},
        }
        for row, about in enumerate(names)
    ]
    return as_json(records).encode()


def to_csv(names: Names, answers: Answers, tasks: Tasks) -> bytes:
    columns = [(key, [about[key] for about in names]) for key in names[0]]
    for name, own in answers.items():
        for prefix, part in _by_column(name, own, tasks[name]):
            for key, cells in _readable(part, tasks[name]).items():
                columns.append(
                    (f"{prefix}_{key}", ["|".join(map(str, cell)) for cell in cells] if key == "set" else cells)
                )
    header, cells = zip(*columns, strict=True)  # type: ignore[assignment]
    return csv_text([header, *zip(*cells, strict=True)]).encode()


def _by_column(name: str, arrays: dict[str, np.ndarray], task: Task) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    if not (isinstance(task, ShippedTask) and task.entry_shape):
        yield name, arrays
        return
    for column, label in enumerate(task.classes or range(task.num_columns)):
        yield f"{name}_{label}", {key: array[:, column] for key, array in arrays.items()}


def _readable(arrays: dict[str, np.ndarray], task: Task) -> dict[str, list[Any]]:
    """An example's one class, or its set of them, by name. A map keeps its indices and masks."""
    is_dense = isinstance(task, ShippedTask) and task.is_dense
    classes = None if is_dense else np.array([0, 1] if isinstance(task, MultiLabel) else task.classes, object)
    cells = {}
    for key, array in arrays.items():
        if classes is not None and classes.ndim and key in ("prediction", "set"):
            cells[key] = classes[array].tolist() if key == "prediction" else _members(array, classes)
        elif key in Prediction._fields:
            rounded = [None if x != x else float(f"{x:.7g}") for x in array.ravel().tolist()]
            cells[key] = np.array(rounded, object).reshape(array.shape).tolist()
        else:
            cells[key] = array.tolist()
    return cells


def _members(masks: np.ndarray, classes: np.ndarray) -> list[Any]:
    return classes[masks].tolist() if masks.ndim == 1 else [_members(own, classes) for own in masks]


WRITERS = {".csv": to_csv, ".json": to_json, ".npz": to_npz}
