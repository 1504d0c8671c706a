"""The files under a folder or a pattern."""

import glob
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from mtl_mwgrad.files import pattern_folder


def files_under(path: Path, has_work_folders: bool = True) -> list[Path]:
    """In order, and without hidden ones. Links are followed, and a file that several lead to is listed once.

    Args:
        has_work_folders: Whether to leave out folders such as Spark's `_temporary`.
    """

    def is_hidden(folder_name: str) -> bool:
        is_work_folder = folder_name.startswith("_") and "=" not in folder_name  # `_day=3` is a partition
        return folder_name.startswith(".") or (has_work_folders and is_work_folder)

    @cache
    def is_circular(inner: Path) -> bool:
        """`**` follows a link to a folder above it again and again."""
        folders = [(folder / each).resolve() for each in (inner, *inner.parents)]
        return len(set(folders)) < len(folders)

    def walk(entry: Path, above: set[Path]) -> Iterator[Path]:
        if entry.is_dir():
            if (entry == folder or not is_hidden(entry.name)) and entry.resolve() not in above:
                folders = above | {entry.resolve()}
                for inner in sorted(entry.iterdir()):
                    yield from walk(inner, folders)
        elif not entry.name.startswith("."):
            if not entry.exists():
                raise FileNotFoundError(f"{entry} is a link to nothing. Restore what it points to, or remove it.")
            if entry.is_file():
                yield entry

    folder = pattern_folder(path)
    files: dict[str, Path] = {}
    for name in sorted(glob.glob(str(path.relative_to(folder)), root_dir=folder, recursive=True)):
        if any(map(is_hidden, Path(name).parent.parts)) or is_circular(Path(name).parent):
            continue
        for file in walk(folder / name, set()):
            target = os.path.realpath(file)
            # `day=3/a.csv` says more than `latest/a.csv`.
            if target not in files or _count_links(file) < _count_links(files[target]):
                files[target] = file
    return sorted(files.values())


def _count_links(file: Path) -> int:
    return sum(map(os.path.islink, (file, *file.parents)))
