"""Write a checkpoint's predictions, with their confidence and uncertainty, for images, a table or an array."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.checks import quoted, require_count, suggestion
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import as_tensors
from mtl_mwgrad.files import TABLE_SUFFIXES, replacing, require_local, require_writable
from mtl_mwgrad.folders import files_under
from mtl_mwgrad.memory import keep_freed_memory
from mtl_mwgrad.models.ensemble import Ensemble, evaluating
from mtl_mwgrad.reports import predictions
from mtl_mwgrad.reports.predictions import Examples
from mtl_mwgrad.scoring.conformal import calibrated_limits, regions_within
from mtl_mwgrad.tasks.task import Prediction, Task
from mtl_mwgrad.training.hardware import embedding_on
from mtl_mwgrad.training.loading import load
from mtl_mwgrad.training.numerics import full_precision


def run(arguments: list[str]) -> None:
    options = _options(arguments)
    keep_freed_memory()
    model = load(options.ckpt_path, trust=options.trust)
    try:
        model.to(options.device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}") from None
    tasks, limits = _chosen(model.ensemble, options.task), {}
    if options.coverage is not None:
        limits = calibrated_limits(model.ensemble, model.calibration, options.coverage, options.task, options.per_class)
    counts, folders = [], set()

    def outputs() -> Iterator[predictions.Output]:
        for examples in _examples(model, tasks, options):
            yield from _answered(model, examples, tasks, limits, options)
            counts.append(len(examples.inputs))
            folders.update([examples.maps.folder] if examples.maps else [])

    with embedding_on(model.device):
        if options.output:
            with replacing(options.output) as partial, _opened(partial) as file:
                predictions.WRITERS[options.suffix](outputs(), file)
            print(f"Wrote {sum(counts):,} predictions to {' and '.join(map(str, [options.output, *folders]))}")
        else:
            sys.stdout.writelines(predictions.csv_pieces(outputs()))


def _opened(path: Path) -> IO[bytes]:
    """A CSV may have to be read again, which a pipe or a device does not allow."""
    return path.open("wb") if path.exists() and not path.is_file() else path.open("w+b")


def _answered(
    model: Any, examples: Examples, tasks: dict[str, Task], limits: dict[str, Tensor], options: Namespace
) -> Iterator[predictions.Output]:
    """The answers are handed on as soon as there are many numbers, however few rows that is."""
    inputs, maps, answers = examples.inputs, examples.maps, []
    in_cells = {name: task for name, task in tasks.items() if not (maps and name in maps.tasks)}
    predictions.require_fitting(in_cells, options.suffix)
    size = min(options.batch_size or examples.batch_size, examples.largest_batch or len(inputs))
    first = 0  # of the rows that are in `answers`
    for start in range(0, len(inputs), size):
        predicted, regions = _predicted(model, inputs[start : start + size], tasks, limits)
        answers.append(predictions.as_arrays(in_cells, predicted, regions))
        if maps:
            maps.write(predicted, regions)
        is_many = len(answers) * predictions.count_numbers(answers[0]) >= predictions.NUMBERS_AT_ONCE
        knows_columns = not maps or bool(maps.files)  # the first row with a photo names those of the maps
        if (is_many and knows_columns) or start + size >= len(inputs):
            rows = slice(first, start + size)
            identifiers = examples.identifiers | (maps.files if maps else {})
            identifiers = {key: cells[rows] for key, cells in identifiers.items()}
            far_outside = examples.far_outside and examples.far_outside[rows]
            yield predictions.Output(identifiers, predictions.joined(answers), in_cells, far_outside)
            first = rows.stop
            answers = []


def _options(arguments: list[str]) -> Any:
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
    options.suffix = options.output.suffix.lower() if options.output else ".csv"
    if options.suffix not in predictions.WRITERS:
        raise ValueError(f"--output must end in .csv, .json, .parquet or .npz, not {options.output.name}.")
    for path in options.inputs:
        require_local(path)
    if options.output:
        require_writable(options.output, options.ckpt_path, *options.inputs)
    return options


@torch.no_grad()
def _predicted(
    model: Any, batch: Any, tasks: dict[str, Task], limits: dict[str, Tensor]
) -> tuple[dict[str, Prediction], dict[str, Any]]:
    """The predictions, and the intervals or sets within `limits`."""
    if not limits:
        return model.predict(batch), {}

    def both(inputs: Any) -> tuple[dict[str, Prediction], dict[str, Any]]:
        outputs = model.ensemble.outputs(inputs)  # from one run of the networks
        return {name: task.predict(outputs[name]) for name, task in tasks.items()}, regions_within(
            limits, tasks, outputs
        )

    with evaluating(model.ensemble), full_precision(model.device):
        return model._in_batches(both, batch)


def _chosen(ensemble: Ensemble, names: list[str] | None) -> dict[str, Task]:
    tasks = ensemble.tasks
    for name in set(names or ()) - tasks.keys():
        raise ValueError(f"The model has no task {name!r}.{suggestion(name, tasks)} It has {quoted(tasks)}.")
    return {name: tasks[name] for name in ensemble.answering(names)}


def _examples(model: Any, tasks: dict[str, Task], options: Namespace) -> Iterable[Examples]:
    encoder, (first, *others) = model.ensemble.encoder, options.inputs
    takes_images = encoder is not None and any(isinstance(part, ImageEncoder) for part in encoder.modules())
    is_shipped = takes_images or (encoder is not None and encoder.schema is not None and not encoder.is_blank)
    if first.suffix.lower() == ".npy" and not others:
        if options.keep:
            print("--keep copies a column of a table, so it does nothing for an array.", file=sys.stderr)
        return [_of_array(first, model, is_raw=encoder is not None and not is_shipped)]
    if not is_shipped:
        raise ValueError("This model was trained on your own tensors. Give it a .npy file, or predict in Python.")
    is_table = first.suffix.lower() in TABLE_SUFFIXES and not others
    if takes_images and not is_table:
        return [_of_images(options)]

    from mtl_mwgrad.tables import examples

    if is_table or not encoder.schema.takes_photos_alone:
        return examples.of_table(encoder, tasks, options)
    return examples.encoded(encoder, [_of_images(options)], tasks, options.output)


def _of_array(path: Path, model: Any, is_raw: bool) -> Examples:
    """If it `is_raw`, a user's own encoder gets the array as it is stored, which may be text. Else it is a tensor."""
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        inputs = array if is_raw else torch.as_tensor(as_tensors(array, model.weights.dtype))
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
    return Examples({"file": [os.fsencode(file).decode(errors="replace") for file in files]}, files)


def _image_files(path: Path) -> list[Path]:
    if not path.is_dir():
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}.")
        return [path]
    suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    files = files_under(path, has_work_folders=False)
    images = [file for file in files if file.suffix.lower() in suffixes]
    if not images:
        raise FileNotFoundError(f"There are no images under {path}. Give a folder of PNG or JPEG files.")
    if len(images) < len(files):
        print(f"Left out {len(files) - len(images)} files under {path} that are not images.", file=sys.stderr)
    return images
