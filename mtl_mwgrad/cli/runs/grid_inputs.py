"""Digests of the files and the user's modules that a run's settings name, which tie its result to their content."""

import glob
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from fsspec.core import url_to_fs

import mtl_mwgrad
from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.cli.runs.own_modules import own_modules
from mtl_mwgrad.cli.settings.config_files import read_config
from mtl_mwgrad.files import exists, local_path, pattern_folder
from mtl_mwgrad.folders import files_under

#: Per setting or module. One that names nothing that exists has no entry.
Digests = dict[str, str]
#: Ends the entry of a folder, in which a DataModule may also keep what it downloads or derives.
FOLDER = "/"


def input_digests(cell: Cell, outputs: Iterable[Path], named_files: Callable[..., Any]) -> Digests:
    """A folder that holds the working folder or one of the `outputs` is no input, and nor is our downloads' `root`.

    `named_files` finds the files that a file names in turn, in groups.
    """
    settings = {key: value for config in cell.configs for key, value in _texts(config)}
    targets = tuple(key.removeprefix("data.targets.") for key in settings if key.startswith("data.targets."))
    digests, written = {}, [Path.cwd(), *(output.resolve() for output in outputs)]
    kind = settings.get("data.class_path", settings.get("data", "")).removeprefix("mtl_mwgrad.")
    is_ours = not kind or kind in mtl_mwgrad.__all__
    for key, value in settings.items():
        if not key.startswith(("data", "model", "init_from", "ckpt_path")) or (key == "data.root" and is_ours):
            continue
        path = local_path(value) if key in ("init_from", "ckpt_path") else Path(os.path.expanduser(value))
        if path is None:
            digests[key] = _remote_digest(value)
        elif os.path.isfile(path):
            digests[key] = _digest([path])
            groups = named_files(key, path.absolute(), digests[key], settings.get("data.encoding"), targets)
            digests |= {f"{key}[{name}]": _digest(files) for name, files in groups.items()}
        elif os.path.isdir(path) and not any(folder.is_relative_to(path.resolve()) for folder in written):
            digests[key + FOLDER] = _digest(sorted(_data_files(path)), path)
        elif key == "data.path" and glob.has_magic(value):
            digests[key] = _digest(files_under(path.absolute()), pattern_folder(path.absolute()))
    digests |= {f"module {name}": _digest([file]) for name, file in own_modules(settings.values()).items()}
    return {key: digest for key, digest in digests.items() if digest}


def changed(then: Digests, now: Digests) -> list[str]:
    """A file that is gone has not changed: finished runs still count without their data."""
    return [key for key in then if now.get(key, then[key]) != then[key]]


def folder_suffix(digests: Digests) -> str:
    """Keeps a run from resuming on other content."""
    return f"-{hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()[:10]}" if digests else ""


def _texts(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _texts(item, f"{key}.{name}".replace(".init_args", "").lstrip("."))
    elif isinstance(value, str):
        yield key, value
        if key in ("data", "model", "trainer") and os.path.isfile(value):  # a section in a file of its own
            yield from _texts(read_config(Path(value)), key)


def _data_files(folder: Path) -> Iterator[Path]:
    """Hidden files and code are no data."""
    for parent, folders, files in os.walk(folder, followlinks=True):
        here = Path(parent).resolve()  # a link to a folder above would never end
        folders[:] = [name for name in folders if name[0] != "." and not here.is_relative_to((here / name).resolve())]
        yield from (Path(parent, name) for name in files if name[0] != "." and not name.endswith((".py", ".pyc")))


def _digest(files: list[Path], folder: Path | None = None) -> str:
    """Empty if none of the files exists. In a `folder`, their names count too."""
    found = []
    for file in (file for file in files if os.path.isfile(file) and os.access(file, os.R_OK)):
        status = file.stat()
        content = _file_hash(file.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        found.append((folder and file.relative_to(folder).as_posix(), content))
    return hashlib.sha256(repr(found).encode()).hexdigest()[:16] if found else ""


def _remote_digest(url: str) -> str:
    """By what its store says of the file, such as its ETag, which spares a download. Empty if there is none."""
    filesystem, name = url_to_fs(url)
    return str(filesystem.ukey(name)) if exists(url) else ""


@cache
def _file_hash(file: Path, *status: int) -> bytes:
    """The `status` is an argument so that a changed file is read again."""
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.digest()
