"""Write a checkpoint's predictions, with their confidence and uncertainty, for images, a table or an array."""

import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from mtl_mwgrad.checks import quoted, require_count, suggestion
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.cli.stored_models import load_model
from mtl_mwgrad.data.encoder import InputEncoder
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import as_tensors
from mtl_mwgrad.files import TABLE_SUFFIXES, is_stream, replacing, require_local, require_writable
from mtl_mwgrad.folders import files_under
from mtl_mwgrad.memory import keep_freed_memory
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.reports import predictions
from mtl_mwgrad.reports.predictions import Answers, Examples, Output, Tasks
from mtl_mwgrad.training.hardware import embedding_on
from mtl_mwgrad.training.module import MWGraDModule

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    options = _options(arguments)
    keep_freed_memory()
    model = load_model(options.ckpt_path, options.trust)
    try:
        model.to(options.device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}") from None

    answering = _Answering(model, options)
    with embedding_on(model.device):
        outputs = answering.outputs(_examples(model, answering.tasks, options))
        if options.output is None:
            sys.stdout.writelines(predictions.csv_pieces(outputs))
            return
        _write(outputs, options.output)
    places = [options.output, *answering.map_folders]
    print(f"Wrote {answering.count:,} predictions to {' and '.join(map(str, places))}")


def _options(arguments: list[str]) -> Namespace:
    parser = Parser("predict", __doc__)
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="image files, folders, one .npy file, or one table: a file, a folder or a quoted pattern",
    )
    parser.add_checkpoint()
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="a .csv, .json, .parquet or .npz file; by default CSV is printed"
    )
    parser.add_argument("--coverage", type=float, metavar="P", help="add intervals and sets that hold this often")
    parser.add_argument("--per_class", action="store_true", help="make the sets hold each class that often")
    parser.add_argument("--task", action="append", metavar="NAME", help="answer for this task; by default for all")
    parser.add_argument("--keep", action="append", default=[], metavar="COLUMN", help="copy this column, such as an id")
    parser.add_argument("--encoding", "--data.encoding", help="the table's encoding, if it is not UTF-8")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, if in doubt")
    parser.add_argument("--batch_size", type=int, help="by default 256, or 512 rows of a table")
    parser.add_argument("--device", default="cpu", help="such as cuda:0")
    options = parser.parse_intermixed_args(arguments)

    require_count(batch_size=options.batch_size)
    if options.per_class and options.coverage is None:
        raise ValueError("--per_class changes the sets that --coverage adds. Give that too, such as --coverage 0.9.")
    if _suffix(options.output) not in predictions.WRITERS:
        raise ValueError(f"--output must end in .csv, .json, .parquet or .npz, not {options.output.name}.")
    for path in options.inputs:
        require_local(path)
    if options.output:
        require_writable(options.output, options.ckpt_path, *options.inputs)
    return options


def _suffix(output: Path | None) -> str:
    return output.suffix.lower() if output else ".csv"


def _write(outputs: Iterable[Output], path: Path) -> None:
    mode = "wb" if is_stream(path) else "w+b"  # a CSV may have to be read again, which a pipe does not allow
    with replacing(path) as partial, partial.open(mode) as file:
        predictions.WRITERS[_suffix(path)](outputs, file)


class _Answering:
    """Has the model answer examples a batch at a time, and notes what the command reports at its end."""

    def __init__(self, model: MWGraDModule, options: Namespace) -> None:
        self.tasks = _chosen_tasks(model.ensemble, options.task)
        self.count = 0
        self.map_folders: set[Path] = set()
        self._predict = model.make_predictor(options.coverage, options.task, options.per_class)
        self._batch_size: int | None = options.batch_size
        self._suffix = _suffix(options.output)

    def outputs(self, pieces: Iterable[Examples]) -> Iterator[Output]:
        for examples in pieces:
            yield from self._outputs_of(examples)
            self.count += len(examples.inputs)
            if examples.maps:
                self.map_folders.add(examples.maps.folder)

    def _outputs_of(self, examples: Examples) -> Iterator[Output]:
        """The answers are handed on as soon as they hold many numbers, however few rows that is."""
        maps = examples.maps
        tasks_in_file = {name: task for name, task in self.tasks.items() if not (maps and name in maps.tasks)}
        predictions.require_fitting(tasks_in_file, self._suffix)
        total = len(examples.inputs)
        size = min(self._batch_size or examples.batch_size, examples.largest_batch or total)

        waiting: list[Answers] = []
        first_waiting = 0
        for start in range(0, total, size):
            stop = start + size
            predicted, regions = self._predict(examples.inputs[start:stop])
            waiting.append(predictions.as_arrays(tasks_in_file, predicted, regions))
            if maps:
                maps.write(predicted, regions)
            are_many = len(waiting) * predictions.count_numbers(waiting[0]) >= predictions.NUMBERS_AT_ONCE
            knows_columns = not maps or bool(maps.files)  # the first row with a photo shows the columns of the maps
            if (are_many and knows_columns) or stop >= total:
                yield _output(examples, slice(first_waiting, stop), predictions.joined(waiting), tasks_in_file)
                first_waiting = stop
                waiting = []


def _output(examples: Examples, rows: slice, answers: Answers, tasks: Tasks) -> Output:
    """The `answers` to some `rows` of the examples, with what says which rows they are."""
    columns = examples.identifiers | (examples.maps.files if examples.maps else {})
    identifiers = {title: cells[rows] for title, cells in columns.items()}
    far_outside = None if examples.far_outside is None else examples.far_outside[rows]
    return Output(identifiers, answers, tasks, far_outside)


def _chosen_tasks(ensemble: Ensemble, names: list[str] | None) -> Tasks:
    tasks = ensemble.tasks
    for name in names or ():
        if name not in tasks:
            raise ValueError(f"The model has no task {name!r}.{suggestion(name, tasks)} It has {quoted(tasks)}.")
    return {name: tasks[name] for name in ensemble.answering(names)}


def _examples(model: MWGraDModule, tasks: Tasks, options: Namespace) -> Iterable[Examples]:
    """The command's inputs, in pieces. They are an array, images or a table."""
    encoder = model.ensemble.encoder
    schema = encoder.schema if isinstance(encoder, InputEncoder) and not encoder.is_blank else None
    reads_files = schema is not None or isinstance(encoder, ImageEncoder)
    suffix = options.inputs[0].suffix.lower() if len(options.inputs) == 1 else ""
    if suffix == ".npy":
        if options.keep:
            log.warning("--keep copies a column of a table, so it does nothing for an array.")
        return [_of_array(options.inputs[0], model, has_own_encoder=encoder is not None and not reads_files)]
    if not reads_files:
        raise ValueError("This model was trained on your own tensors. Give it a .npy file, or predict in Python.")
    is_table = suffix in TABLE_SUFFIXES
    if not is_table and (schema is None or schema.pixel_column is not None):
        return [_of_images(options)]

    # The layer of tables is loaded only for a model or an input that needs it.
    from mtl_mwgrad.tables import examples
    from mtl_mwgrad.tables.encoder import TableEncoder

    assert isinstance(encoder, TableEncoder | ImageEncoder)
    if isinstance(encoder, TableEncoder) and encoder.schema.takes_photos_alone and not is_table:
        return examples.encoded(encoder, [_of_images(options)], tasks, options.output)
    return examples.of_table(encoder, tasks, options)


def _of_array(path: Path, model: MWGraDModule, has_own_encoder: bool) -> Examples:
    """A user's own encoder gets the array as it is stored, which may be text. Any other model gets a tensor."""
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        inputs = array if has_own_encoder else torch.as_tensor(as_tensors(array, model.weights.dtype))
    except (ValueError, TypeError, EOFError):
        raise ValueError(f"{path} is not an array of numbers. Write it with numpy.save.") from None
    if not array.ndim or not len(array):
        raise ValueError(f"{path} holds no examples. Its first axis must count them.")
    try:
        model.predict(inputs[:1])
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"The model does not take {path}, of shape {array.shape}: {error}") from None
    return Examples({"row": list(range(len(array)))}, inputs)


def _of_images(options: Namespace) -> Examples:
    if options.keep:
        raise ValueError("--keep copies a column of a table, and the inputs are images. Leave it out.")
    files = [file for path in options.inputs for file in _image_files(path)]
    names = [os.fsencode(file).decode(errors="replace") for file in files]  # a name need not be valid UTF-8
    return Examples({"file": names}, files)


def _image_files(path: Path) -> list[Path]:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if not path.is_dir():
        return [path]
    suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    files = files_under(path, has_work_folders=False)
    images = [file for file in files if file.suffix.lower() in suffixes]
    if not images:
        raise FileNotFoundError(f"There are no images under {path}. Give a folder of PNG or JPEG files.")
    if len(images) < len(files):
        log.warning("Left out %d files under %s that are not images.", len(files) - len(images), path)
    return images
