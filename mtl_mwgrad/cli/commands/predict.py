"""Write a checkpoint's predictions, with their confidence and uncertainty, for images or a table."""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mtl_mwgrad.checks import quoted, require_count, require_extra, suggestion
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.files import replacing, require_writable
from mtl_mwgrad.models.ensemble import evaluating
from mtl_mwgrad.reports import predictions
from mtl_mwgrad.scoring.conformal import calibrated_limits, regions_within
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.maps import writer as map_writer
from mtl_mwgrad.tables.reading.suffixes import TABLE_SUFFIXES
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tasks.task import Prediction, Task
from mtl_mwgrad.training.loading import load
from mtl_mwgrad.training.numerics import full_precision


class Examples(NamedTuple):
    """What the command was given to answer."""

    identifiers: dict[str, list[Any]]  # the output's columns that say which example a row is
    inputs: Any  # a tensor or a list of paths; `model.predict` takes any slice of it
    far_outside: list[list[str]] | None = None


def run(arguments: list[str]) -> None:
    parser = Parser("predict", __doc__)
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="image files, folders, one table or one .npy file"
    )
    parser.add_checkpoint()
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="a .csv, .json or .npz file; by default CSV is printed"
    )
    parser.add_argument("--coverage", type=float, metavar="P", help="add intervals and sets that hold this often")
    parser.add_argument("--per_class", action="store_true", help="make the sets hold each class that often")
    parser.add_argument("--task", action="append", metavar="NAME", help="answer for this task; by default for all")
    parser.add_argument("--keep", action="append", default=[], metavar="COLUMN", help="copy this column, such as an id")
    parser.add_argument("--encoding", help="the table's encoding, if it is not UTF-8, UTF-16 or Windows-1252")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, if in doubt")
    parser.add_argument("--batch_size", type=int, default=256)
    parser.add_argument("--device", default="cpu", help="such as cuda:0")
    options = parser.parse_intermixed_args(arguments)
    require_count(batch_size=options.batch_size)
    if options.per_class and options.coverage is None:
        raise ValueError("--per_class changes the sets that --coverage adds. Give that too, such as --coverage 0.9.")
    suffix = options.output.suffix.lower() if options.output else ".csv"
    if suffix not in predictions.WRITERS:
        raise ValueError(f"--output must end in .csv, .json or .npz, not {options.output.name}.")
    if options.output:
        require_writable(options.output, options.ckpt_path, *options.inputs)

    model = load(options.ckpt_path, trust=options.trust)
    try:
        model.to(options.device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}") from None
    tasks = _chosen(model.tasks, options.task)
    maps = map_writer.map_targets(model.schema, tasks)
    drawn = maps if suffix == ".csv" else []  # a CSV file names their images, and the other formats hold arrays
    if drawn and not options.output:
        raise ValueError("This model predicts maps, which are written as images. Add --output predictions.csv.")
    in_cells = {name: task for name, task in tasks.items() if all(column.name != name for column in drawn)}
    predictions.require_fitting(in_cells, suffix)
    limits = {}
    if options.coverage is not None:
        limits = calibrated_limits(model.ensemble, model.calibration, options.coverage, options.task, options.per_class)
    identifiers, inputs, far_outside = _read(model, options)
    size, answers = min(options.batch_size, map_writer.LARGEST_BATCH) if maps else options.batch_size, []
    writer = map_writer.MapWriter(options.output, drawn, list(inputs.sources[0])) if drawn else None
    for start in range(0, len(inputs), size):
        predicted, regions = _predicted(model, inputs[start : start + size], tasks, limits)
        answers.append(predictions.as_arrays(in_cells, predicted, regions))
        if writer:
            writer.write(predicted, regions)
    identifiers |= writer.files if writer else {}
    output = predictions.Output(identifiers, predictions.joined(answers), in_cells, far_outside)
    content = predictions.WRITERS[suffix](output)
    if options.output:
        with replacing(options.output) as partial:
            partial.write_bytes(content)
        print(f"Wrote {len(inputs):,} predictions to {options.output}" + (f" and {writer.folder}" if writer else ""))
    else:
        sys.stdout.write(content.decode("utf-8-sig"))


@torch.no_grad()
def _predicted(
    model: Any, batch: Any, tasks: dict[str, Task], limits: dict[str, Tensor]
) -> tuple[dict[str, Prediction], dict[str, Any]]:
    """The predictions, and the intervals or sets within `limits`."""
    if not limits:
        return model.predict(batch), {}
    # The predictions and the intervals come from one run of the networks.
    ensemble = model.ensemble
    inputs = batch if ensemble.encoder is None else ensemble.encoder.encode(batch).to(model.device)
    with evaluating(ensemble), full_precision(model.device):
        outputs = ensemble.outputs(inputs)
        predicted = {name: task.predict(outputs[name]) for name, task in tasks.items()}
        return predicted, regions_within(limits, tasks, outputs)


def _chosen(tasks: dict[str, Task], names: list[str] | None) -> dict[str, Task]:
    for name in set(names or ()) - tasks.keys():
        raise ValueError(f"The model has no task {name!r}.{suggestion(name, tasks)} It has {quoted(tasks)}.")
    return {name: tasks[name] for name in names or tasks}


def _read_array(path: Path, model: Any) -> Examples:
    try:
        inputs = torch.from_numpy(np.load(path, allow_pickle=False))
    except (ValueError, TypeError, EOFError):
        raise ValueError(f"{path} is not an array of numbers. Write it with numpy.save.") from None
    if not inputs.ndim or not len(inputs):
        raise ValueError(f"{path} holds no examples. Its first axis must count them.")
    inputs = inputs.to(model.weights.dtype) if inputs.is_floating_point() else inputs
    try:
        model.predict(inputs[:1].to(model.device))
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"The model does not take {path}, of shape {tuple(inputs.shape)}: {error}") from None
    return Examples({"row": list(range(len(inputs)))}, inputs.to(model.device))


def _read(model: Any, options: Any) -> Examples:
    encoder, (first, *others) = model.ensemble.encoder, options.inputs
    if first.suffix.lower() == ".npy" and not others:
        if options.keep:
            print("--keep copies a column of a table, so it does nothing for an array.", file=sys.stderr)
        return _read_array(first, model)
    if not isinstance(encoder, ImageEncoder | TableEncoder):
        raise ValueError("This model was trained on your own tensors. Give it a .npy file, or predict in Python.")
    is_table = first.suffix.lower() in TABLE_SUFFIXES and not others
    if isinstance(encoder, TableEncoder) and (is_table or not encoder.schema.takes_photos_alone):
        if others:
            raise ValueError("This model was trained on a table: give it one table.")
        identifiers, table = _read_table(first, encoder.schema, options)
        cells = encoder.encode(table)
        knows_ranges = any(getattr(slot, "seen", None) for _, slot in encoder.schema.slots)
        return Examples(identifiers, cells, encoder.far_outside(cells) if knows_ranges else None)
    if isinstance(encoder, ImageEncoder) and is_table:
        column = encoder.column or "path"
        options.keep = list(dict.fromkeys([column, *options.keep]))
        identifiers, table = _read_table(first, Schema(), options)
        return Examples(identifiers, table.paths(column))
    if options.keep:
        raise ValueError("--keep copies a column of a table, and the inputs are images. Leave it out.")
    files = [file for path in options.inputs for file in _image_files(path)]
    identifiers = {"file": [os.fsencode(file).decode(errors="replace") for file in files]}
    # A table's encoder takes all the photos in one call, as each call loads its pretrained network.
    return Examples(identifiers, encoder.encode(files) if isinstance(encoder, TableEncoder) else files)


def _read_table(path: Path, schema: Schema, options: Any) -> tuple[dict[str, list[Any]], Any]:
    require_extra("tables", "pandas", "pyarrow")
    table = schema.read_table(path, options.keep, options.encoding, options.decimal)
    kept = {"row": table.frame.index.tolist()} | {name: table.spelled(name).tolist() for name in options.keep}
    return kept, table


def _image_files(path: Path) -> list[Path]:
    if not path.is_dir():
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}.")
        return [path]
    suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    visible = (file for file in path.rglob("*") if not any(part[0] == "." for part in file.relative_to(path).parts))
    files = sorted(file for file in visible if file.is_file())
    images = [file for file in files if file.suffix.lower() in suffixes]
    if not images:
        raise FileNotFoundError(f"There are no images under {path}. Give a folder of PNG or JPEG files.")
    if len(images) < len(files):
        print(f"Left out {len(files) - len(images)} files under {path} that are not images.", file=sys.stderr)
    return images
