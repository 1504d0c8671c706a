"""The files under a folder or a pattern."""

import glob
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from mtl_mwgrad.files import pattern_folder


def files_under(path: Path, has_work_folders: bool = True) -> list[Path]:
    """The files in order, without hidden ones. Links are followed, and a file that several lead to is listed once.

    Args:
        has_work_folders: Whether to leave out folders such as Spark's `_temporary`.
    """
    root = pattern_folder(path)

    def is_hidden(folder_name: str) -> bool:
        is_work_folder = folder_name.startswith("_") and "=" not in folder_name  # `_day=3` is a partition
        return folder_name.startswith(".") or (has_work_folders and is_work_folder)

    @cache
    def is_circular(inner: Path) -> bool:
        """Whether the path passes one folder twice, as `**` does when it follows a link to a folder above."""
        folders = [(root / each).resolve() for each in (inner, *inner.parents)]
        return len(set(folders)) < len(folders)

    def walk(entry: Path, folders_above: set[Path]) -> Iterator[Path]:
        if entry.is_dir():
            resolved = entry.resolve()
            if resolved in folders_above or (entry != root and is_hidden(entry.name)):
                return
            for inner in sorted(entry.iterdir()):
                yield from walk(inner, folders_above | {resolved})
        elif not entry.name.startswith("."):
            if not entry.exists():
                raise FileNotFoundError(f"{entry} is a link to nothing. Restore what it points to, or remove it.")
            if entry.is_file():
                yield entry

    by_target: dict[str, Path] = {}
    for name in sorted(glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)):
        parent = Path(name).parent
        if any(map(is_hidden, parent.parts)) or is_circular(parent):
            continue
        for file in walk(root / name, set()):
            target = os.path.realpath(file)
            # Of several paths to one file, take the one with the fewest links: `day=3/a.csv` has a partition's key,
            # which `latest/a.csv` lacks.
            if target not in by_target or _count_links(file) < _count_links(by_target[target]):
                by_target[target] = file
    return sorted(by_target.values())


def _count_links(file: Path) -> int:
    return sum(map(os.path.islink, (file, *file.parents)))
