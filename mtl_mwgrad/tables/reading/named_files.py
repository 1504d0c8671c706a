"""The files that a table's cells name, such as its photos."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from mtl_mwgrad.files import TABLE_SUFFIXES

_CELLS_FOR_DETECTION = 20


@cache
def named_files(
    key: str, table: Path, digest: str, encoding: str | None, targets: tuple[str, ...]
) -> dict[str, list[Path]]:
    """Per column of paths, its files, if the setting `key` names a table. With another `digest` it is read again."""
    if key != "data.path" and table.suffix.lower() not in TABLE_SUFFIXES:
        return {}
    try:
        from mtl_mwgrad.tables.reading.opening import open_table

        source = open_table(table, (), encoding, hints=targets)
        first = next(source.pieces("Reading"))
        names = [name for name in first.names if any(map(os.path.isfile, _files(first, name, _CELLS_FOR_DETECTION)))]
        pieces = source.keep(names).pieces("Reading") if names else ()
        files = [{name: _files(piece, name) for name in names} for piece in pieces]
    except (ImportError, ValueError, OSError):  # it is no table, or else its run will say what is wrong
        return {}
    return {name: list(dict.fromkeys(file for piece in files for file in piece[name])) for name in names}


def _files(table: Any, name: str, most: int | None = None) -> list[Path]:
    cells = table.column(name).tolist() if table.column(name).dtype.kind in "OU" else []
    words = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))[:most]
    return [table.folder / os.path.expanduser(word.strip().replace("\\", "/")) for word in words]
