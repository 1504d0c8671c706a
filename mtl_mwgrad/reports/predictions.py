"""Predictions as CSV, JSON, Parquet or NumPy's .npz. All but the last are written a piece at a time."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.files import as_json, as_text_cell
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Prediction, Task

#: Per task, arrays with a row per example: prediction, confidence, the two uncertainties, and a set or its bounds.
Answers = dict[str, dict[str, np.ndarray]]
Tasks = Mapping[str, Task]


class Examples(NamedTuple):
    """What is to be answered, or a piece of it."""

    identifiers: dict[str, list[Any]]  # the columns that say which example a row is
    inputs: Any  # `model.predict` takes any slice of it
    far_outside: list[list[str]] | None = None  # per example, its inputs that are far outside what training saw
    batch_size: int = 256
    largest_batch: int | None = None
    maps: Any = None  # the `MapWriter` of the tasks whose answers are image files


class Output(NamedTuple):
    """All that a file of predictions holds, or some of its rows."""

    identifiers: Mapping[str, Sequence[Any]]  # the columns that say which example a row is
    answers: Answers
    tasks: Tasks
    far_outside: list[list[str]] | None = None  # per example, its inputs that are far outside what training saw


def require_fitting(tasks: Tasks, suffix: str) -> None:
    if suffix == ".parquet":
        require_extra("tables", "pyarrow")
    for name, task in tasks.items():
        if suffix in (".csv", ".parquet") and _is_dense(task):
            raise ValueError(
                f"The task {name!r} predicts a map, which no row of a table holds. Give an --output in .npz or .json."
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


def write_npz(outputs: Iterable[Output], file: IO[bytes]) -> None:
    first, *_ = pieces = list(outputs)
    identifiers = {key: [cell for piece in pieces for cell in piece.identifiers[key]] for key in first.identifiers}
    far_outside = first.far_outside and [names for piece in pieces for names in piece.far_outside or ()]
    file.write(to_npz(Output(identifiers, joined([piece.answers for piece in pieces]), first.tasks, far_outside)))


def write_json(outputs: Iterable[Output], file: IO[bytes]) -> None:
    for place, output in enumerate(outputs):
        columns = {name: _readable(arrays, output.tasks[name]) for name, arrays in output.answers.items()}
        cells = {name: {key: _as_list(key, own) for key, own in fields.items()} for name, fields in columns.items()}
        file.write(b"," if place else b"[")
        for row, identifier in enumerate(zip(*output.identifiers.values(), strict=True)):
            tasks = {name: {key: own[row] for key, own in fields.items()} for name, fields in cells.items()}
            record: dict[str, Any] = {"input": dict(zip(output.identifiers, identifier, strict=True)), "tasks": tasks}
            record |= {} if output.far_outside is None else {"far_outside": output.far_outside[row]}
            file.write(b"," * bool(row) + as_json([record])[1:-3].encode())
    file.write(b"\n]\n")


def write_csv(outputs: Iterable[Output], file: IO[bytes]) -> None:
    for place, output in enumerate(outputs):
        titles, keys, columns = zip(*_columns(output), strict=True)
        formats, cells = zip(*map(_as_csv_column, keys, columns), strict=True)
        text = "" if place else ",".join(map(_quoted, titles)) + "\n"
        text += "".join(map((",".join(formats) + "\n").__mod__, zip(*cells, strict=True)))
        file.write(text.encode("utf-8" if place or text.isascii() else "utf-8-sig"))  # or Excel garbles UTF-8


def write_parquet(outputs: Iterable[Output], file: IO[bytes]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with ExitStack() as stack:
        writer = None
        for output in outputs:
            titles, keys, columns = zip(*_columns(output), strict=True)
            if twins := [title for title, count in Counter[str](titles).items() if count > 1]:
                raise ValueError(f"Two columns would be named {twins[0]!r}. Leave out a --keep or a --task.")
            arrays = [
                pa.array([list(map(str, names)) for names in cells], pa.list_(pa.string())) if key == "set" else cells
                for key, cells in zip(keys, columns, strict=True)
            ]
            table = pa.table(arrays, names=titles)
            writer = writer or stack.enter_context(parquet.ParquetWriter(file, table.schema))
            writer.write_table(table)


def _columns(output: Output) -> Iterator[tuple[str, str, Any]]:
    """A table's columns: each one's title, the field of an answer that it is like, and its cells."""
    for title, cells in output.identifiers.items():
        yield title, "", cells
    for name, arrays in output.answers.items():
        for prefix, of_column in _by_column(name, arrays, output.tasks[name]):
            for key, cells in _readable(of_column, output.tasks[name]).items():
                yield f"{prefix}_{key}", key, cells
    if output.far_outside is not None:
        yield _far_outside_key(output), "set", output.far_outside


def _as_csv_column(key: str, cells: Any) -> tuple[str, Iterable[Any]]:
    """A format and what fills it. One format for a whole row is three times as quick as the module `csv`."""
    if isinstance(cells, np.ndarray) and cells.ndim == 1 and not np.isnan(cells).any():
        return "%r" if _is_exact(key) else "%.7g", cells.tolist()
    if key == "set":
        return "%s", [_quoted(_as_one_cell(names)) if names else "" for names in cells]
    return "%s", ["" if c is None else c if type(c) in (int, float) else _quoted(str(c)) for c in _as_list(key, cells)]


@lru_cache(2**12)
def _quoted(text: str) -> str:
    text = as_text_cell(text)
    return '"{}"'.format(text.replace('"', '""')) if re.search('[",\r\n]', text) else text


def _as_list(key: str, cells: Any) -> list[Any]:
    if not isinstance(cells, np.ndarray) or _is_exact(key):
        return cells.tolist() if isinstance(cells, np.ndarray) else cells
    rounded = [None if number != number else float(f"{number:.7g}") for number in cells.ravel().tolist()]
    return np.array(rounded, object).reshape(cells.shape).tolist()


def _is_exact(key: str) -> bool:
    """Whether the field is written with all its digits."""
    return key not in Prediction._fields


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


def _readable(arrays: dict[str, np.ndarray], task: Task) -> dict[str, Any]:
    """An example's one class, or its set of them, by name and in a list. A map keeps its indices and masks."""
    cells: dict[str, Any] = dict(arrays)
    if task.classes is not None and not _is_dense(task):
        classes = np.array([0, 1] if isinstance(task, MultiLabel) else task.classes, object)
        if arrays["prediction"].dtype.kind in "iu":
            cells["prediction"] = classes[arrays["prediction"]].tolist()
        if "set" in arrays:
            cells["set"] = _members(arrays["set"], classes)
    return cells


def _members(masks: np.ndarray, classes: np.ndarray) -> list[Any]:
    return classes[masks].tolist() if masks.ndim == 1 else [_members(mask, classes) for mask in masks]


WRITERS = {".csv": write_csv, ".json": write_json, ".parquet": write_parquet, ".npz": write_npz}
