"""Digests of the files and the user's modules that a run's settings name, which tie its result to their content."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from fsspec.core import url_to_fs

import mtl_mwgrad
from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.cli.runs.own_modules import own_modules
from mtl_mwgrad.cli.settings.config_files import read_config
from mtl_mwgrad.files import exists, local_path, pattern_folder
from mtl_mwgrad.folders import files_under
from mtl_mwgrad.hashing import file_digest, text_digest

#: A digest for each setting or module. A setting that names nothing that exists has no entry.
Digests = dict[str, str]
#: The key of a folder ends in this. A folder may change during a run, since a DataModule may write into it.
FOLDER = "/"
#: Only the settings that begin so can name inputs.
_SECTIONS = ("data", "model", "init_from", "ckpt_path")


def input_digests(cell: Cell, outputs: Iterable[Path], named_files: Callable[..., dict[str, list[Path]]]) -> Digests:
    """The digests of all that the cell's run reads.

    Args:
        cell: The run.
        outputs: The comparison's own folders. A folder that holds one of them, or the working folder, is no input.
        named_files: Finds the files that a file names in turn, in groups, as a table's columns name photos.
    """
    settings = {key: value for config in cell.configs for key, value in _texts(config)}
    data_class = settings.get("data.class_path", settings.get("data", "")).removeprefix("mtl_mwgrad.")
    if not data_class or data_class in mtl_mwgrad.__all__:
        settings.pop("data.root", None)  # The shipped DataModules only keep their downloads there.
    targets = tuple(key.removeprefix("data.targets.") for key in settings if key.startswith("data.targets."))
    written = [Path.cwd(), *(output.resolve() for output in outputs)]
    digests = {}
    for key, value in settings.items():
        if not key.startswith(_SECTIONS):
            continue
        path = local_path(value) if key in ("init_from", "ckpt_path") else Path(os.path.expanduser(value))
        if path is None:
            digests[key] = _remote_digest(value)
        elif os.path.isfile(path):
            digests[key] = _digest([path])
            groups = named_files(key, path.absolute(), digests[key], settings.get("data.encoding"), targets)
            digests |= {f"{key}[{name}]": _digest(files) for name, files in groups.items()}
        elif os.path.isdir(path) and not any(folder.is_relative_to(path.resolve()) for folder in written):
            files = files_under(path, has_work_folders=False)
            digests[key + FOLDER] = _digest([file for file in files if file.suffix not in (".py", ".pyc")], path)
        elif key == "data.path" and glob.has_magic(value):
            digests[key] = _digest(files_under(path.absolute()), pattern_folder(path.absolute()))
    digests |= {f"module {name}": _digest([file]) for name, file in own_modules(settings.values()).items()}
    return {key: digest for key, digest in digests.items() if digest}


def changed(then: Digests, now: Digests) -> list[str]:
    """The keys whose content differs. A file that is gone has not changed, so finished runs count without data."""
    return [key for key in then if now.get(key, then[key]) != then[key]]


def folder_suffix(digests: Digests) -> str:
    """The end of the name of a run's folder, which keeps the run from resuming on other content."""
    return f"-{text_digest(repr(sorted(digests.items())), 10)}" if digests else ""


def _texts(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text in a config, with a key such as `data.path`."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _texts(item, f"{key}.{name}".replace(".init_args", "").lstrip("."))
    elif isinstance(value, str):
        yield key, value
        if key in ("data", "model", "trainer") and os.path.isfile(value):  # The section has a file of its own.
            yield from _texts(read_config(Path(value)), key)


def _digest(files: list[Path], folder: Path | None = None) -> str:
    """It is empty if none of the files can be read. Within a `folder`, their names count too."""
    found = []
    for file in files:
        if os.path.isfile(file) and os.access(file, os.R_OK):
            name = None if folder is None else file.relative_to(folder).as_posix()
            found.append((name, file_digest(file)))
    return text_digest(repr(found), 16) if found else ""


def _remote_digest(url: str) -> str:
    """What the file's store says of it, such as its ETag, which spares a download. It is empty for no file."""
    filesystem, name = url_to_fs(url)
    return str(filesystem.ukey(name)) if exists(url) else ""
