"""Write a checkpoint's predictions, with their confidence and uncertainty, for images or a table."""

import os
import sys
from pathlib import Path
from typing import Any

from PIL import Image

from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.flags import Parser
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.tables.encoder import TableEncoder
from mtl_mwgrad.files import require_writable, write_text
from mtl_mwgrad.reports import predictions
from mtl_mwgrad.training.loading import load

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet")
Names = list[dict[str, Any]]  # per example, the output columns that identify it


def run(arguments: list[str]) -> None:
    parser = Parser("predict", __doc__)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="image files, folders, or one table")
    parser.add_checkpoint()
    parser.add_argument("--output", type=Path, metavar="FILE", help="a .csv or .json file; by default CSV is printed")
    parser.add_argument("--keep", action="append", default=[], metavar="COLUMN", help="copy this column, such as an id")
    parser.add_argument("--encoding", help="the table's encoding, if it is not UTF-8, UTF-16 or Windows-1252")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, if in doubt")
    parser.add_argument("--batch_size", type=int, default=256)
    parser.add_argument("--device", default="cpu", help="such as cuda:0")
    options = parser.parse_intermixed_args(arguments)
    require_count(batch_size=options.batch_size)
    suffix = options.output.suffix.lower() if options.output else ".csv"
    if suffix not in predictions.WRITERS:
        raise ValueError(f"--output must end in .csv or .json, not {options.output.name}.")
    if options.output:
        require_writable(options.output, options.ckpt_path, *options.inputs)

    model = load(options.ckpt_path, trust=options.trust)
    try:
        model.to(options.device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}") from None
    names, inputs = _read(model.ensemble.encoder, options)
    answers = []
    for start in range(0, len(inputs), options.batch_size):
        answers += predictions.as_records(model.tasks, model.predict(inputs[start : start + options.batch_size]))
    text = predictions.WRITERS[suffix](names, answers)
    if options.output:
        write_text(options.output, text)
        print(f"Wrote {len(answers):,} predictions to {options.output}")
    else:
        sys.stdout.write(text.removeprefix("\ufeff"))


def _read(encoder: Any, options: Any) -> tuple[Names, Any]:
    first, *others = options.inputs
    if isinstance(encoder, TableEncoder):
        if others:
            raise ValueError("This model was trained on a table: give it one table.")
        names, table = _read_table(first, encoder.columns, options, encoder.missing_values)
        return names, encoder.encode(table)
    if not isinstance(encoder, ImageEncoder):
        raise ValueError("This model was trained on your own tensors. Predict in Python: load(path).predict(inputs).")
    if first.suffix.lower() in TABLE_SUFFIXES and not others:
        column = encoder.column or "path"
        options.keep = list(dict.fromkeys([column, *options.keep]))
        names, table = _read_table(first, [column], options, None)
        return names, table.paths(column)
    if options.keep:
        raise ValueError("--keep copies a column of a table, and the inputs are images. Leave it out.")
    files = [file for path in options.inputs for file in _image_files(path)]
    return [{"file": os.fsencode(file).decode(errors="replace")} for file in files], files


def _read_table(path: Path, columns: list[str], options: Any, missing_values: list[str] | None) -> tuple[Names, Any]:
    require_extra("tables", "pandas", "pyarrow")
    from mtl_mwgrad.data.tables.reading import read_table

    table = read_table(path, [*columns, *options.keep], options.encoding, options.decimal, missing_values)
    kept = {"row": table.frame.index.tolist()} | {name: table.spelled(name).tolist() for name in options.keep}
    return [dict(zip(kept, cells, strict=True)) for cells in zip(*kept.values(), strict=True)], table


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
