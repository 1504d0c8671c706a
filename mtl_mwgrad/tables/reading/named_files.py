"""The files that a table's cells name, such as its photos."""

import os
from functools import cache
from pathlib import Path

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
        from mtl_mwgrad.tables.reading.opening import read_table

        frame = read_table(table, (), encoding, hints=targets).frame
    except (ImportError, ValueError, OSError):  # it is no table, or else its run will say what is wrong
        return {}

    def located(cell: str) -> Path:
        return table.parent / os.path.expanduser(cell.strip().replace("\\", "/"))

    texts = {name: cells for name, cells in frame.items() if cells.dtype.kind in "OU"}
    return {
        str(name): list(map(located, words))
        for name, cells in texts.items()
        if (words := list(dict.fromkeys(cell for cell in cells.tolist() if isinstance(cell, str))))
        and any(os.path.isfile(located(word)) for word in words[:_CELLS_FOR_DETECTION])
    }
