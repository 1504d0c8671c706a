"""JSON Lines: an object per row."""

import json
from typing import Any

import pandas as pd

from mtl_mwgrad.tables.reading.joining import typed
from mtl_mwgrad.tables.reading.structs import flat, note_filled, without_null_records
from mtl_mwgrad.tables.reading.text import TextFile, TextReader, lines_of


class JsonLinesReader(TextReader):
    """A key that a row lacks is a missing cell, and the keys of an inner object become columns such as `user.age`."""

    may_omit_columns = True

    def __init__(self, file: TextFile) -> None:
        super().__init__(file)
        self.rows = 0
        self._is_filled: dict[str, bool] = {}
        with file.open() as text:
            for number, line in enumerate(text, 1):
                if line.strip():
                    self.rows += 1
                    note_filled(self._row(line, number), self._is_filled)
        self.names = without_null_records(self._is_filled)

    def is_null(self, place: int) -> bool:
        return not self._is_filled[self.names[place]]

    def parse(self, block: str, first: int) -> tuple[pd.DataFrame, int]:
        lines = lines_of(block)
        rows = {number: self._row(line, number) for number, line in enumerate(lines, first) if line.strip()}
        columns = {}
        for place, name in enumerate(self.names):
            columns[place] = typed([row.get(name) for row in rows.values()])
        return pd.DataFrame(columns).set_axis(list(rows)), len(lines)

    def _row(self, line: str, number: int) -> dict[str, Any]:
        try:
            return dict(flat(json.loads(line)))
        except (ValueError, AttributeError, RecursionError):
            raise ValueError(
                f"{self.path}, row {number}: this is no whole JSON object. Write JSON Lines, with an object per line."
            ) from None
