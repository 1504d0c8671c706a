"""ARFF, the format of Weka, OpenML and Mulan, with dense or sparse rows."""

import re
from itertools import islice
from typing import IO

import pandas as pd

from mtl_mwgrad.tables.reading.reader import STRING
from mtl_mwgrad.tables.reading.records import collect
from mtl_mwgrad.tables.reading.text import TextFile, TextReader, lines_of

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_CELL = re.compile(rf"(?:^|,)\s*((?:\d+\s+)?(?:{_QUOTED})|[^,]*)")
_DATE = re.compile(r"""(?i:date)\s+["']?(?:E+,? )?([yMd])\1*\W*([yMd])\2*\W*([yMd])\3*(?![A-Za-z])""")
_DATE_KINDS = {"dMy": "date:dmy", "Mdy": "date:mdy", "yMd": "date:ymd"}


class ArffReader(TextReader):
    """A nominal attribute is a category, even if its values are numbers. A date's format gives its order."""

    def __init__(self, file: TextFile) -> None:
        super().__init__(file)
        attributes, self._header_rows = [], 0
        with file.open() as lines:
            for line in map(str.strip, lines):
                self._header_rows += 1
                if line.lower().startswith("@data"):
                    break
                if found := _ATTRIBUTE.fullmatch(line):
                    attributes.append(found.groups())
        if not attributes or any(kind.lower().startswith("relational") for _, kind in attributes):
            raise ValueError(f"{self.path} is an ARFF file without plain attributes. Save it as one flat table.")
        self.names = [_unquoted(name) for name, _ in attributes]
        kinds = dict(enumerate(kind for _, kind in attributes))
        nominal = {place: kind[1:].rpartition("}")[0] for place, kind in kinds.items() if kind.startswith("{")}
        values = {place: [cell.strip() for cell in _cells(listed)] for place, listed in nominal.items()}
        self.declared_values = values
        self.declared_kinds = {place: own for place, kind in kinds.items() if (own := _declared_kind(kind))}
        #: What a sparse row leaves out: 0, or a nominal attribute's first value.
        self._defaults = [values[place][0] if place in values else "0" for place in kinds]

    def memory(self, places: object) -> int:
        return super().memory(()) + 16 * self.rows * len(self.names)  # sparse rows are filled in

    def skip_header(self, lines: IO[str]) -> int:
        return len(list(islice(iter(lines.readline, ""), self._header_rows)))

    def parse(self, block: str, first: int, is_piece: bool) -> tuple[pd.DataFrame, int]:
        rows = (self._row(line.strip(), number) for number, line in enumerate(lines_of(block), first))
        frame, count = collect(self.path, self.names, rows, first, ",")
        return frame.astype(dict.fromkeys(self.declared_values, "category")), count

    def _row(self, line: str, number: int) -> list[str]:
        if not line.startswith("{"):
            return [] if line.startswith("%") else _cells(line)
        row = list(self._defaults)
        try:
            for place, cell in (entry.split(None, 1) for entry in _CELL.findall(line[1:-1]) if entry.strip()):
                row[int(place)] = _unquoted(cell)
        except (ValueError, IndexError):
            raise ValueError(f"{self.path}, row {number}: this is no sparse row of ARFF. Correct it.") from None
        return row


def _declared_kind(attribute_type: str) -> str | None:
    if found := _DATE.match(attribute_type):
        return _DATE_KINDS.get("".join(found.groups()))
    return STRING if attribute_type.lower().startswith("string") else None


def _cells(line: str) -> list[str]:
    return list(map(_unquoted, _CELL.findall(line))) if "'" in line or '"' in line else line.split(",")


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(['\"\\%])", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell := cell.strip()) else cell
