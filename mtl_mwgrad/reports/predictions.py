"""Predictions as CSV, JSON, Parquet or NumPy's .npz. Memory holds only a few of their rows at a time."""

import codecs
import re
import shutil
import tempfile
import zipfile
from array import array as flat_list
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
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

#: About so many numbers are turned into text at a time, which takes some 100 bytes for each.
NUMBERS_AT_ONCE = 2**18
#: A Parquet file's index stays in memory and grows with its groups of rows, so these must not be small.
ROW_GROUP_BYTES = 2**25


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


def count_numbers(answers: Answers) -> int:
    return sum(array.size for arrays in answers.values() for array in arrays.values())


def write_npz(outputs: Iterable[Output], file: IO[bytes]) -> None:
    """Classes stay indices, and `TASK/classes` names them. Nothing in it needs pickle."""
    # An archive takes one array after the other, and a piece has some rows of each.
    with tempfile.TemporaryFile() as spool, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        spooled: defaultdict[str, _SpooledArray] = defaultdict(lambda: _SpooledArray(spool))
        for place, output in enumerate(outputs):
            arrays = list(_npz_arrays(output, with_classes=place == 0))
            # NumPy finds an array under its name with `.npy` too.
            names = Counter(key + suffix for key, _ in arrays for suffix in ("", ".npy"))
            if twins := [name for name, count in names.items() if count > 1]:
                cure = "Leave out a --keep or a --task, or write .json"
                raise ValueError(f"Two arrays would be named {twins[0]!r}. {cure}.")
            for key, rows in arrays:
                spooled[key].append(rows)
        for key, array in spooled.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                array.save(member)


class _SpooledArray:
    """An array whose rows wait in a file that it shares with others. Its text may get longer from piece to piece."""

    def __init__(self, spool: IO[bytes]) -> None:
        self.spool = spool
        self.starts = flat_list("q")
        self.sizes = flat_list("q")
        self.dtypes: list[np.dtype] = []
        self.shape: tuple[int, ...] = (0,)

    def append(self, rows: np.ndarray) -> None:
        rows = rows.astype(str) if rows.dtype == object else rows
        self.starts.append(self.spool.tell())
        self.sizes.append(self.spool.write(rows.tobytes()))
        self.dtypes.append(rows.dtype)
        self.shape = (self.shape[0] + len(rows), *rows.shape[1:])

    def save(self, file: IO[bytes]) -> None:
        widest = np.result_type(*set(self.dtypes))
        np.lib.format.write_array_header_1_0(file, {"descr": widest.str, "fortran_order": False, "shape": self.shape})
        for start, size, dtype in zip(self.starts, self.sizes, self.dtypes, strict=True):
            self.spool.seek(start)
            file.write(np.frombuffer(self.spool.read(size), dtype).astype(widest).tobytes())


def _npz_arrays(output: Output, with_classes: bool) -> Iterator[tuple[str, np.ndarray]]:
    for key, cells in output.identifiers.items():
        yield _within_archive(key), np.array(list(cells))
    for name, of_task in output.answers.items():
        for key, array in of_task.items():
            yield f"{_within_archive(name)}/{key}", array
        if with_classes and (classes := output.tasks[name].classes):
            yield f"{_within_archive(name)}/classes", np.array(classes, str)
    if output.far_outside is not None:
        yield _far_outside_key(output), np.array([_as_one_cell(names) for names in output.far_outside])


def _in_small_pieces(outputs: Iterable[Output]) -> Iterator[Output]:
    """Even one batch may have too many numbers to turn into text at once."""
    for output in outputs:
        count = len(next(iter(output.identifiers.values())))
        step = max(2 * NUMBERS_AT_ONCE * count // max(count_numbers(output.answers), 1), 1)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            yield Output(
                {key: cells[rows] for key, cells in output.identifiers.items()},
                {name: {key: array[rows] for key, array in own.items()} for name, own in output.answers.items()},
                output.tasks,
                output.far_outside and output.far_outside[rows],
            )


def write_json(outputs: Iterable[Output], file: IO[bytes]) -> None:
    for place, output in enumerate(_in_small_pieces(outputs)):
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
    """Text that is not ASCII gets a byte-order mark, or Excel garbles it. A pipe gets one only in its first piece."""
    is_marked = False
    for place, text in enumerate(csv_pieces(outputs)):
        if not (is_marked or text.isascii()):
            is_marked = True
            if place == 0:
                file.write(codecs.BOM_UTF8)
            elif file.readable():
                _prepend(codecs.BOM_UTF8, file)
        file.write(text.encode())


def _prepend(start: bytes, file: IO[bytes]) -> None:
    with tempfile.TemporaryFile() as written:
        file.seek(0)
        shutil.copyfileobj(file, written)
        written.seek(0)
        file.seek(0)
        file.write(start)
        shutil.copyfileobj(written, file)


def csv_pieces(outputs: Iterable[Output]) -> Iterator[str]:
    for place, output in enumerate(_in_small_pieces(outputs)):
        titles, keys, columns = zip(*_columns(output), strict=True)
        formats, cells = zip(*map(_as_csv_column, keys, columns), strict=True)
        text = "" if place else ",".join(map(_quoted, titles)) + "\n"
        yield text + "".join(map((",".join(formats) + "\n").__mod__, zip(*cells, strict=True)))


def write_parquet(outputs: Iterable[Output], file: IO[bytes]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def as_table(output: Output) -> pa.Table:
        titles, keys, columns = zip(*_columns(output), strict=True)
        if twins := [title for title, count in Counter[str](titles).items() if count > 1]:
            raise ValueError(f"Two columns would be named {twins[0]!r}. Leave out a --keep or a --task.")
        arrays = [
            pa.array([list(map(str, names)) for names in cells], pa.list_(pa.string())) if key == "set" else cells
            for key, cells in zip(keys, columns, strict=True)
        ]
        return pa.table(arrays, names=titles)

    tables = map(as_table, outputs)
    group = [next(tables)]
    with parquet.ParquetWriter(file, group[0].schema) as writer:
        for table in tables:
            if len(group) * table.nbytes >= ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(group))
                group = []
            group.append(table)
        writer.write_table(pa.concat_tables(group))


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
