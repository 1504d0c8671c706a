"""JSON Lines: an object per row."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from mtl_mwgrad.tables.reading.text import TextFile, TextReader, lines_of


class JsonLinesReader(TextReader):
    """A key that a row lacks is a missing cell, and the keys of an inner object become columns such as `user.age`."""

    def __init__(self, file: TextFile) -> None:
        super().__init__(file)
        with file.open() as lines:
            rows = (self._row(line, number) for number, line in enumerate(lines, 1) if line.strip())
            self.names = list(dict.fromkeys(name for row in rows for name, cell in row.items() if cell is not None))

    def parse(self, block: str, first: int, is_piece: bool) -> tuple[pd.DataFrame, int]:
        lines = lines_of(block)
        rows = {number: self._row(line, number) for number, line in enumerate(lines, first) if line.strip()}
        columns = {place: _typed([row.get(name) for row in rows.values()]) for place, name in enumerate(self.names)}
        return pd.DataFrame(columns).set_axis(list(rows)), len(lines)

    def _row(self, line: str, number: int) -> dict[str, Any]:
        try:
            return dict(_flat(json.loads(line).items()))
        except (ValueError, AttributeError, RecursionError):
            raise ValueError(
                f"{self.path}, row {number}: this is no whole JSON object. Write JSON Lines, with an object per line."
            ) from None


def _flat(items: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, cell in items:
        yield from _flat(cell.items(), f"{prefix}{name}.") if isinstance(cell, dict) else [(prefix + name, cell)]


def _typed(cells: list[Any]) -> pd.Series:
    """Whole numbers stay whole beside missing ones, since floats would round a long id."""
    column = pd.Series(cells, dtype=object)
    is_whole = pd.api.types.infer_dtype(column) == "integer" and column.dropna().abs().max() < 2**63
    return column.astype("Int64") if is_whole else column.infer_objects()
