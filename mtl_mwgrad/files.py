"""Where shipped files are, and reading and writing files without surprises."""

import csv
import io
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fsspec.core import url_to_fs

_PACKAGE = Path(__file__).parent
#: A wheel carries `configs/` and `datasets/` inside the package; a clone has them beside it.
IS_CLONE = not (_PACKAGE / "configs").is_dir()
SHIPPED = _PACKAGE.parent if IS_CLONE else _PACKAGE
#: Last suffixes that tell a table from an image. How a table is read depends on its bytes alone.
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".jsonl", ".arff", ".gz", ".bz2", ".xz", ".zip")

#: A scheme has at least two letters, so a Windows drive is none.
_URL = re.compile(r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]+(?:::[A-Za-z0-9]+)*):[/\\]+(?P<rest>.*)")
#: The start of text that a spreadsheet would run. A negative number is harmless.
_FORMULA = re.compile(r"(?!-[0-9.]+\Z)(?:\s*[-=+@]|[\t\r])")


def require_local(path: str | os.PathLike[str]) -> None:
    """Refuse a URL such as `s3://bucket/x`, which pathlib would take for a path under a folder `s3:`."""
    url = _URL.match(os.fspath(path))
    if url:
        raise ValueError(
            f"{url['scheme']}://{url['rest']} is a URL, and only local paths work. Use a local or mounted folder, "
            "and copy the files to it or from it."
        )


def local_path(location: str | os.PathLike[str]) -> Path | None:
    """What a path or a `file://` URL names on this machine. None for any other URL of fsspec's."""
    text = str(location)
    if text.startswith(("file:", "local:")) and "::" not in text:
        return Path(url_to_fs(text)[1])
    path = Path(os.path.expanduser(text))
    is_url = "://" in text or "::" in text
    return None if is_url and not os.path.exists(path) else path


def exists(location: str | os.PathLike[str]) -> bool:
    """Whether there is anything at a path or a URL."""
    path = local_path(location)
    if path is not None:
        return path.exists()
    filesystem, name = url_to_fs(str(location))
    return filesystem.exists(name)


def open_for_reading(location: str | os.PathLike[str]) -> BinaryIO:
    """A file at a path or a URL. A remote one is fetched whole, so that reading it again costs no more traffic."""
    path = local_path(location)
    if path is not None:
        return path.open("rb")
    filesystem, name = url_to_fs(str(location))
    with filesystem.open(name, "rb") as file:
        return io.BytesIO(file.read())


def pattern_folder(path: Path) -> Path:
    """The folder itself, the one that holds the file, or the deepest that holds all that the pattern can match."""
    return next(folder for folder in (path, *path.parents) if folder.is_dir())


def is_stream(path: Path) -> bool:
    """Whether the path is a device or a pipe, such as /dev/stdout."""
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a file to write, which then replaces `path` atomically. A failure leaves `path` as it was."""
    require_local(path)
    if is_stream(path):
        yield path
        return
    path = path.resolve()
    partial = _partial(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):  # it has been moved, or else the first error is the one to report
            partial.unlink()


def _partial(path: Path) -> Path:
    return path.with_name(f".partial-{path.name}")


def write_bytes(location: str | os.PathLike[str], contents: bytes) -> None:
    """Replace the file at a path or a URL, in one move."""
    path = local_path(location)
    if path is None:
        filesystem, name = url_to_fs(str(location))
        with filesystem.transaction, filesystem.open(name, "wb") as file:
            file.write(contents)
        return
    with replacing(path) as partial:
        partial.write_bytes(contents)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, data: object) -> None:
    write_text(path, as_json(data))


def as_json(data: object, indent: int | None = 2) -> str:
    """Strict JSON: NaN and infinity become null."""
    finite = json.loads(json.dumps(data), parse_constant=lambda _: None)
    return json.dumps(finite, indent=indent, ensure_ascii=False) + "\n"


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    """A CSV that is safe to open in a spreadsheet."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(as_text_cell, row) for row in rows)
    text = buffer.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # without the mark, Excel garbles UTF-8


def as_text_cell(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula. An apostrophe before it tells it not to."""
    if isinstance(cell, str) and _FORMULA.match(cell):
        return f"'{cell}"
    return cell


def require_no_input(path: Path, *inputs: str | Path) -> None:
    """Refuse to write `path` if it is one of the `inputs`."""
    local_inputs = filter(None, map(local_path, inputs))
    if path.is_file() and any(read.exists() and path.samefile(read) for read in local_inputs):
        raise ValueError(f"{path} is an input of this command, and writing would destroy it. Name another file.")


def require_writable(path: Path, *inputs: str | Path) -> None:
    """Fail now, not after the work, if the file `path` cannot be written or is one of the `inputs`."""
    require_local(path)
    require_no_input(path, *inputs)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    if is_stream(path):
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _partial(path).touch()
        _partial(path).unlink()
    except OSError as error:
        raise unwritable(path, error) from error


def unwritable(path: Path, error: OSError) -> OSError:
    """The error to raise in place of `error`, with its cure."""
    is_refused = isinstance(error, PermissionError)
    cure = "Close any program that has it open, check its permissions," if is_refused else "Free some space"
    return OSError(f"Cannot write {path}: {error.strerror or error}. {cure} or choose another folder.")
