"""The files that a table's cells name, such as its photos."""

from __future__ import annotations

import os
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from mtl_mwgrad.files import TABLE_SUFFIXES

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

_CELLS_FOR_DETECTION = 20


@cache
def named_files(
    key: str, table: Path, digest: str, encoding: str | None, targets: tuple[str, ...]
) -> dict[str, list[Path]]:
    """For each column of paths, its files. The result is empty if `table` is no table.

    Args:
        key: The setting whose value is `table`.
        digest: Of the table's content. With another digest, the table is read again.
        targets: The names by which the table's header is recognised.
    """
    if key != "data.path" and table.suffix.lower() not in TABLE_SUFFIXES:
        return {}
    try:
        return _files_by_column(table, encoding, targets)
    except (ImportError, ValueError, OSError):  # it is no table, or else its run will say what is wrong
        return {}


def _files_by_column(table: Path, encoding: str | None, targets: Collection[str]) -> dict[str, list[Path]]:
    from mtl_mwgrad.tables.reading.opening import open_table  # it needs pandas, which is an optional extra

    source = open_table(table, (), encoding, hints=targets)
    first = next(source.pieces("Reading"))
    names = [name for name in first.names if any(map(os.path.isfile, _paths(first, name, _CELLS_FOR_DETECTION)))]
    if not names:
        return {}
    files: dict[str, list[Path]] = {name: [] for name in names}
    for piece in source.keep(names).pieces("Reading"):
        for name in names:
            files[name] += _paths(piece, name)
    return {name: list(dict.fromkeys(paths)) for name, paths in files.items()}


def _paths(table: Table, name: str, most: int | None = None) -> list[Path]:
    """The column's first `most` different words, or all of them, as paths."""
    column = table.column(name)
    if column.dtype.kind not in "OU":
        return []
    words = dict.fromkeys(cell for cell in column.tolist() if isinstance(cell, str))
    return [table.as_path(word) for word in list(words)[:most]]
