"""Predictions as CSV, JSON, Parquet or NumPy's .npz. Memory holds only a few of their rows at a time."""

import codecs
import csv
import io
import math
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from json.encoder import encode_basestring
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias
from urllib.parse import quote

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.files import as_json, as_text_cell
from mtl_mwgrad.reports import npz
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Prediction, Task

if TYPE_CHECKING:
    import pyarrow as pa

#: One task's arrays, with a row per example: prediction, confidence, the two uncertainties, and a set or its bounds.
Fields: TypeAlias = dict[str, np.ndarray]
#: The fields of each task, by its name.
Answers: TypeAlias = dict[str, Fields]
Tasks: TypeAlias = Mapping[str, Task]
#: For each task that has them, its sets of classes, or the lower and the upper ends of its intervals.
Regions: TypeAlias = Mapping[str, Tensor | tuple[Tensor, Tensor]]
#: One entry per example.
Cells: TypeAlias = np.ndarray | Sequence[Any]

#: About so many numbers are turned into text at a time, which takes some 100 bytes for each.
NUMBERS_AT_ONCE = 2**18
#: A Parquet file's index stays in memory and grows with its groups of rows, so these must not be small.
ROW_GROUP_BYTES = 2**25
#: As text, these fields have seven digits, which is about what float32 holds. The others have all their digits.
_ROUNDED = ("confidence", "data_uncertainty", "model_uncertainty")


class MapFiles(Protocol):
    """Writes the answers of some tasks as image files."""

    folder: Path
    tasks: set[str]
    #: The columns that name the files, with a cell for every example.
    files: dict[str, list[str | None]]

    def write(self, predictions: Mapping[str, Prediction], regions: Regions) -> None: ...


class Examples(NamedTuple):
    """What is to be answered, or a piece of it."""

    identifiers: dict[str, list[Any]]  # the columns that say which example a row is
    inputs: Any  # `model.predict` takes any slice of it
    far_outside: list[list[str]] | None = None  # per example, its inputs that are far outside what training saw
    batch_size: int = 256
    largest_batch: int | None = None  # it holds even against the user's batch size
    maps: MapFiles | None = None


class Output(NamedTuple):
    """All that a file of predictions holds, or some of its rows."""

    identifiers: Mapping[str, Sequence[Any]]  # the columns that say which example a row is
    answers: Answers
    tasks: Tasks
    far_outside: list[list[str]] | None = None  # per example, its inputs that are far outside what training saw

    @property
    def num_rows(self) -> int:
        return len(next(iter(self.identifiers.values())))

    def part(self, rows: slice) -> "Output":
        identifiers = {title: cells[rows] for title, cells in self.identifiers.items()}
        answers = {}
        for name, fields in self.answers.items():
            answers[name] = {field: array[rows] for field, array in fields.items()}
        far_outside = None if self.far_outside is None else self.far_outside[rows]
        return Output(identifiers, answers, self.tasks, far_outside)


class _Column(NamedTuple):
    """A column of a CSV or a Parquet file, or one value of each object in JSON."""

    title: str
    field: str  # the field of an answer that it is written like; empty for an identifier
    cells: Cells


#: The layout of an example's object in JSON, with a column in place of each value.
_Record: TypeAlias = "dict[str, _Record | _Column]"


def require_fitting(tasks: Tasks, suffix: str) -> None:
    """Refuse a kind of file that cannot be written for these tasks."""
    if suffix == ".parquet":
        require_extra("tables", "pyarrow")
    for name, task in tasks.items():
        if suffix in (".csv", ".parquet") and _is_dense(task):
            raise ValueError(
                f"The task {name!r} predicts a map, which no row of a table holds. Give an --output in .npz or .json."
            )


def as_arrays(tasks: Tasks, predictions: Mapping[str, Prediction], regions: Regions) -> Answers:
    answers = {}
    for name in tasks:
        prediction = predictions[name]
        tensors = {
            "prediction": prediction.value,
            "confidence": prediction.confidence,
            "data_uncertainty": prediction.data_uncertainty,
            "model_uncertainty": prediction.model_uncertainty,
        }
        region = regions.get(name)
        if isinstance(region, tuple):
            tensors["lower"], tensors["upper"] = region
        elif region is not None:
            tensors["set"] = region
        answers[name] = {field: _as_array(tensor) for field, tensor in tensors.items()}
    return answers


def joined(batches: Sequence[Answers]) -> Answers:
    answers: Answers = {}
    for name, fields in batches[0].items():
        answers[name] = {}
        for field in fields:
            answers[name][field] = np.concatenate([batch[name][field] for batch in batches])
    return answers


def count_numbers(answers: Answers) -> int:
    return sum(array.size for fields in answers.values() for array in fields.values())


# CSV


def write_csv(outputs: Iterable[Output], file: IO[bytes]) -> None:
    """Text that is not ASCII gets a byte-order mark, or Excel garbles it. A pipe gets one only in its first piece."""
    is_ascii = True
    for place, text in enumerate(csv_pieces(outputs)):
        if is_ascii and not text.isascii():
            is_ascii = False
            if place == 0:
                file.write(codecs.BOM_UTF8)
            elif file.readable():
                _prepend(codecs.BOM_UTF8, file)
        file.write(text.encode())


def csv_pieces(outputs: Iterable[Output]) -> Iterator[str]:
    """The text of the CSV, some rows at a time.

    The `csv` module quotes the cells that are text. Numbers need no quotes, and passing them through its writer too
    would take about 1.7 times as long.
    """
    for place, output in enumerate(_in_small_pieces(outputs)):
        columns = list(_columns(output))
        titles = [_quoted(column.title) for column in columns]
        header = ",".join(titles) + "\n" if place == 0 else ""
        rows = zip(*map(_csv_cells, columns), strict=True)
        yield header + "\n".join(map(",".join, rows)) + "\n"


def _csv_cells(column: _Column) -> list[str]:
    cells = column.cells
    if column.field == "set":
        return [_quoted(_as_one_cell(names)) if len(names) else "" for names in cells]
    if not isinstance(cells, np.ndarray) or cells.ndim > 1:
        return [_csv_cell(cell) for cell in _as_list(column.field, cells)]
    if column.field not in _ROUNDED:
        return list(map(repr, cells.tolist()))
    return _rounded(cells, missing="")


def _csv_cell(cell: object) -> str:
    if isinstance(cell, (int, float)):
        return repr(cell)
    return "" if cell is None or cell == "" else _quoted(str(cell))


@lru_cache(2**12)
def _quoted(text: str) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([as_text_cell(text)])
    return line.getvalue().removesuffix("\r\n")


def _prepend(start: bytes, file: IO[bytes]) -> None:
    with tempfile.TemporaryFile() as written:
        file.seek(0)
        shutil.copyfileobj(file, written)
        written.seek(0)
        file.seek(0)
        file.write(start)
        shutil.copyfileobj(written, file)


# JSON


def write_json(outputs: Iterable[Output], file: IO[bytes]) -> None:
    """One list with an object per example, laid out as `as_json` would do it.

    That would take a call for each value. Here a column at a time becomes text, and each row fills one template.
    """
    separator = "[\n  "
    for output in _in_small_pieces(outputs):
        template, columns = _json_template(_json_record(output), depth=1)
        records = [template % row for row in zip(*columns, strict=True)]
        file.write(separator.encode())
        file.write(",\n  ".join(records).encode())
        separator = ",\n  "
    file.write(b"\n]\n")


def _json_record(output: Output) -> _Record:
    tasks: _Record = {}
    for name, fields in output.answers.items():
        readable = _with_class_names(fields, output.tasks[name])
        tasks[name] = {field: _Column(field, field, cells) for field, cells in readable.items()}
    record: _Record = {
        "input": {title: _Column(title, "", cells) for title, cells in output.identifiers.items()},
        "tasks": tasks,
    }
    if output.far_outside is not None:
        record["far_outside"] = _Column("far_outside", "set", output.far_outside)
    return record


def _json_template(record: "_Record | _Column", depth: int) -> tuple[str, list[list[str]]]:
    """The text of a record that is nested so deeply, with a `%s` for each column, and the texts of those columns."""
    if isinstance(record, _Column):
        return "%s", [_json_cells(record.field, record.cells, depth)]
    entries = []
    columns = []
    for key, value in record.items():
        template, own_columns = _json_template(value, depth + 1)
        entries.append(f"{encode_basestring(key).replace('%', '%%')}: {template}")
        columns += own_columns
    return _json_block(entries, depth, "{}"), columns


def _json_cells(field: str, cells: Cells, depth: int) -> list[str]:
    if not isinstance(cells, np.ndarray):
        return [_json_cell(cell, depth) for cell in cells]
    if cells.ndim > 1:
        rows, width, *further_axes = cells.shape
        entries = _json_cells(field, cells.reshape(rows * width, *further_axes), depth + 1)
        return [_json_block(entries[row * width : (row + 1) * width], depth) for row in range(rows)]
    if cells.dtype.kind == "b":
        return np.where(cells, "true", "false").tolist()
    is_finite = np.isfinite(cells)
    if field in _ROUNDED:
        texts = _rounded(cells)
        # A float is written as 1.0 and not as 1, and as 15000000.0 and not as 1.5e+07.
        numbers = np.where(is_finite, cells, 0.5).astype(np.float64)
        for place in np.flatnonzero(np.isclose(numbers.round(), numbers, rtol=1e-6, atol=0)).tolist():
            texts[place] = repr(float(texts[place]))
    else:
        texts = list(map(repr, cells.tolist()))
    for place in np.flatnonzero(~is_finite).tolist():
        texts[place] = "null"
    return texts


def _json_cell(cell: object, depth: int) -> str:
    if type(cell) is int:
        return repr(cell)
    if isinstance(cell, str):
        return encode_basestring(cell)
    if isinstance(cell, list):
        return _json_block([_json_cell(item, depth + 1) for item in cell], depth) if cell else "[]"
    return as_json(cell, indent=None).rstrip()


def _json_block(entries: Sequence[str], depth: int, brackets: str = "[]") -> str:
    """A list or an object, with a line for each entry."""
    if not entries:
        return brackets
    margin = "\n" + "  " * depth
    inner = f",{margin}  ".join(entries)
    return f"{brackets[0]}{margin}  {inner}{margin}{brackets[1]}"


# Parquet


def write_parquet(outputs: Iterable[Output], file: IO[bytes]) -> None:
    import pyarrow as pa  # it belongs to an optional extra
    from pyarrow import parquet

    tables = map(_as_arrow, outputs)
    group = [next(tables)]
    with parquet.ParquetWriter(file, group[0].schema) as writer:
        for table in tables:
            if len(group) * table.nbytes >= ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(group))
                group = []
            group.append(table)
        writer.write_table(pa.concat_tables(group))


def _as_arrow(output: Output) -> "pa.Table":
    import pyarrow as pa  # it belongs to an optional extra

    arrays = {}
    for title, field, cells in _columns(output):
        if title in arrays:
            raise ValueError(f"Two columns would be named {title!r}. Leave out a --keep or a --task.")
        if field == "set":
            cells = pa.array([list(map(str, names)) for names in cells], pa.list_(pa.string()))
        arrays[title] = cells
    return pa.table(arrays)


# NumPy


def write_npz(outputs: Iterable[Output], file: IO[bytes]) -> None:
    """Classes stay indices, and `TASK/classes` names them. Nothing in the archive needs pickle."""
    pieces = (_npz_arrays(output, with_classes=place == 0) for place, output in enumerate(outputs))
    npz.write_in_pieces(pieces, file)


def _npz_arrays(output: Output, with_classes: bool) -> dict[str, np.ndarray]:
    arrays = [(_within_archive(title), np.array(list(cells))) for title, cells in output.identifiers.items()]
    for name, fields in output.answers.items():
        folder = _within_archive(name)
        arrays += [(f"{folder}/{field}", array) for field, array in fields.items()]
        classes = output.tasks[name].classes
        if with_classes and classes:
            arrays.append((f"{folder}/classes", np.array(classes, str)))
    if output.far_outside is not None:
        arrays.append((_far_outside_title(output), np.array([_as_one_cell(names) for names in output.far_outside])))

    names = [name for name, _ in arrays]
    counts = Counter(names + [f"{name}.npy" for name in names])  # NumPy finds an array under both
    twins = [name for name, count in counts.items() if count > 1]
    if twins:
        raise ValueError(f"Two arrays would be named {twins[0]!r}. Leave out a --keep or a --task, or write .json.")
    return dict(arrays)


def _within_archive(name: str) -> str:
    """A name that would unpack outside the folder, or be cut at a zero byte, is quoted as in a URL."""
    is_unsafe = re.search(r"^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.($|[/\\])|\0", name)
    if is_unsafe:
        return quote(name, safe="").replace("..", "%2E%2E")
    return name or "_"


#: By the suffix of the file.
WRITERS = {".csv": write_csv, ".json": write_json, ".parquet": write_parquet, ".npz": write_npz}


# What the formats share


def _in_small_pieces(outputs: Iterable[Output]) -> Iterator[Output]:
    """Even one batch may have too many numbers to turn into text at once."""
    for output in outputs:
        numbers_per_row = max(count_numbers(output.answers) // output.num_rows, 1)
        step = max(2 * NUMBERS_AT_ONCE // numbers_per_row, 1)
        for start in range(0, output.num_rows, step):
            yield output.part(slice(start, start + step))


def _columns(output: Output) -> Iterator[_Column]:
    for title, identifiers in output.identifiers.items():
        yield _Column(title, "", identifiers)
    for name, fields in output.answers.items():
        task = output.tasks[name]
        for prefix, own_fields in _per_label(name, fields, task):
            for field, cells in _with_class_names(own_fields, task).items():
                yield _Column(f"{prefix}_{field}", field, cells)
    if output.far_outside is not None:
        yield _Column(_far_outside_title(output), "set", output.far_outside)


def _per_label(name: str, fields: Fields, task: Task) -> Iterator[tuple[str, Fields]]:
    """A task with several labels or numbers has columns for each. Gives the start of their titles, and their fields."""
    if not (isinstance(task, ShippedTask) and task.entry_shape):
        yield name, fields
        return
    for place, label in enumerate(task.classes or range(task.num_columns)):
        yield f"{name}_{label}", {field: array[:, place] for field, array in fields.items()}


def _with_class_names(fields: Fields, task: Task) -> dict[str, Cells]:
    """The predicted class becomes its name, and a set becomes a list of names. A map keeps its indices and masks."""
    readable: dict[str, Cells] = dict(fields)
    if task.classes is not None and not _is_dense(task):
        classes = np.array([0, 1] if isinstance(task, MultiLabel) else task.classes, object)
        if fields["prediction"].dtype.kind in "iu":
            readable["prediction"] = classes[fields["prediction"]].tolist()
        if "set" in fields:
            readable["set"] = _members(fields["set"], classes)
    return readable


def _members(masks: np.ndarray, classes: np.ndarray) -> list[Any]:
    """From masks (..., C) over the classes to nested lists of their names."""
    if masks.ndim == 1:
        return classes[masks].tolist()
    return [_members(mask, classes) for mask in masks]


def _rounded(numbers: np.ndarray, missing: str = "nan") -> list[str]:
    """Each number with seven digits."""
    lines = "%.7g\n" * len(numbers) % tuple(numbers.tolist())  # one format is quicker than one for each number
    return lines.replace("nan", missing).splitlines()


def _as_list(field: str, cells: Cells) -> Sequence[Any]:
    """The cells as plain Python. In a rounded field, NaN becomes None."""
    if not isinstance(cells, np.ndarray):
        return cells
    if field not in _ROUNDED:
        return cells.tolist()
    rounded = [None if math.isnan(number) else float(f"{number:.7g}") for number in cells.ravel().tolist()]
    return np.array(rounded, object).reshape(cells.shape).tolist()


def _far_outside_title(output: Output) -> str:
    """An earlier output may be the input, with this column among those that are kept."""
    return "far_outside_now" if "far_outside" in output.identifiers else "far_outside"


def _as_one_cell(names: Sequence[object]) -> str:
    return "|".join([str(name).replace("|", r"\|") for name in names])


def _as_array(tensor: Tensor) -> np.ndarray:
    if tensor.dtype == torch.bfloat16:  # NumPy has no such type
        tensor = tensor.float()
    return tensor.cpu().numpy()


def _is_dense(task: Task) -> bool:
    return isinstance(task, ShippedTask) and task.is_dense
