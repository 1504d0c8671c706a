"""Predictions as CSV, JSON or NumPy's .npz."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.files import as_json, csv_text
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Prediction, Task

#: Per task, arrays with a row per example: prediction, confidence, the two uncertainties, and a set or its bounds.
Answers = dict[str, dict[str, np.ndarray]]
Tasks = Mapping[str, Task]


class Examples(NamedTuple):
    """What is to be answered."""

    identifiers: dict[str, list[Any]]  # the columns that say which example a row is
    inputs: Any  # `model.predict` takes any slice of it
    far_outside: list[list[str]] | None = None  # per example, its inputs that are far outside what training saw
    largest_batch: int | None = None
    maps: Any = None  # the `MapWriter` of the tasks whose answers are image files


class Output(NamedTuple):
    """All that a file of predictions holds."""

    identifiers: Mapping[str, Sequence[Any]]  # the columns that say which example a row is
    answers: Answers
    tasks: Tasks
    far_outside: list[list[str]] | None = None  # per example, its inputs that are far outside what training saw


def require_fitting(tasks: Tasks, suffix: str) -> None:
    for name, task in tasks.items():
        if suffix == ".csv" and _is_dense(task):
            raise ValueError(
                f"The task {name!r} predicts a map, which no CSV row holds. Give an --output in .npz or .json."
            )


def as_arrays(tasks: Tasks, predictions: Mapping[str, Prediction], regions: Mapping[str, Any]) -> Answers:
    answers = {}
    for name in tasks:
        fields = dict(zip(("prediction", *Prediction._fields[2:]), predictions[name][1:], strict=True))
        if isinstance(region := regions.get(name), tuple):
            fields["lower"], fields["upper"] = region
        elif region is not None:
            fields["set"] = region
        answers[name] = {key: _as_array(tensor) for key, tensor in fields.items()}
    return answers


def joined(batches: Sequence[Answers]) -> Answers:
    return {
        name: {key: np.concatenate([batch[name][key] for batch in batches]) for key in arrays}
        for name, arrays in batches[0].items()
    }


def to_npz(output: Output) -> bytes:
    """Classes stay indices, and `TASK/classes` names them. Nothing in it needs pickle."""
    arrays = [(_within_archive(key), np.array(cells)) for key, cells in output.identifiers.items()]
    for name, of_task in output.answers.items():
        arrays += [(f"{_within_archive(name)}/{key}", array) for key, array in of_task.items()]
        if classes := output.tasks[name].classes:
            arrays.append((f"{_within_archive(name)}/classes", np.array(classes, str)))
    if output.far_outside is not None:
        arrays.append((_far_outside_key(output), np.array([_as_one_cell(names) for names in output.far_outside])))
    # NumPy finds an array under its name with `.npy` too.
    for key, count in Counter(key + suffix for key, _ in arrays for suffix in ("", ".npy")).items():
        if count > 1:
            raise ValueError(f"Two arrays would be named {key!r}. Leave out a --keep or a --task, or write .json.")
    buffer = io.BytesIO()
    # Not `np.savez`, which takes the names as keywords and so cannot write an array named "file".
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for key, array in arrays:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.save(file, array.astype(str) if array.dtype == object else array, allow_pickle=False)
    return buffer.getvalue()


def to_json(output: Output) -> bytes:
    columns = {name: _readable(arrays, output.tasks[name]) for name, arrays in output.answers.items()}
    records = []
    for row, identifier in enumerate(zip(*output.identifiers.values(), strict=True)):
        tasks = {name: {key: cells[row] for key, cells in fields.items()} for name, fields in columns.items()}
        record = {"input": dict(zip(output.identifiers, identifier, strict=True)), "tasks": tasks}
        records.append(record if output.far_outside is None else record | {"far_outside": output.far_outside[row]})
    return as_json(records).encode()


def to_csv(output: Output) -> bytes:
    columns = list(output.identifiers.items())
    for name, arrays in output.answers.items():
        task = output.tasks[name]
        for prefix, of_column in _by_column(name, arrays, task):
            for key, cells in _readable(of_column, task).items():
                columns.append((f"{prefix}_{key}", list(map(_as_one_cell, cells)) if key == "set" else cells))
    if output.far_outside is not None:
        columns.append((_far_outside_key(output), list(map(_as_one_cell, output.far_outside))))
    rows = zip(*(cells for _, cells in columns), strict=True)
    return csv_text([[title for title, _ in columns], *rows]).encode()


def _within_archive(name: str) -> str:
    """A name that would unpack outside the folder, or be cut at a NUL, is quoted as in a URL."""
    is_unsafe = re.search(r"^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.($|[/\\])|\0", name)
    return quote(name, safe="").replace("..", "%2E%2E") if is_unsafe else name or "_"


def _far_outside_key(output: Output) -> str:
    """An earlier output may be the input, with this column among those that are kept."""
    return "far_outside_now" if "far_outside" in output.identifiers else "far_outside"


def _as_one_cell(names: Sequence[Any]) -> str:
    return "|".join(str(name).replace("|", r"\|") for name in names)


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy()


def _is_dense(task: Task) -> bool:
    return isinstance(task, ShippedTask) and task.is_dense


def _by_column(name: str, arrays: dict[str, np.ndarray], task: Task) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    if not (isinstance(task, ShippedTask) and task.entry_shape):
        yield name, arrays
        return
    for column, label in enumerate(task.classes or range(task.num_columns)):
        yield f"{name}_{label}", {key: array[:, column] for key, array in arrays.items()}


def _readable(arrays: dict[str, np.ndarray], task: Task) -> dict[str, list[Any]]:
    """An example's one class, or its set of them, by name. A map keeps its indices and masks."""
    has_names = task.classes is not None and not _is_dense(task)
    classes = np.array([0, 1] if isinstance(task, MultiLabel) else task.classes, object)
    cells = {}
    for key, array in arrays.items():
        if has_names and key == "prediction" and array.dtype.kind in "iu":
            cells[key] = classes[array].tolist()
        elif has_names and key == "set":
            cells[key] = _members(array, classes)
        elif key in Prediction._fields:
            rounded = [None if x != x else float(f"{x:.7g}") for x in array.ravel().tolist()]
            cells[key] = np.array(rounded, object).reshape(array.shape).tolist()
        else:
            cells[key] = array.tolist()
    return cells


def _members(masks: np.ndarray, classes: np.ndarray) -> list[Any]:
    return classes[masks].tolist() if masks.ndim == 1 else [_members(mask, classes) for mask in masks]


WRITERS = {".csv": to_csv, ".json": to_json, ".npz": to_npz}
