"""ARFF, the format of Weka, OpenML and Mulan, with dense or sparse rows."""

import re
from collections.abc import Sequence

import pandas as pd

from mtl_mwgrad.tables.reading.reader import STRING
from mtl_mwgrad.tables.reading.records import collect, ragged_row
from mtl_mwgrad.tables.reading.text import TextFile, TextReader, lines_of

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+(?P<name>{_QUOTED}|[^\s{{]+)\s*(?P<type>.*)", re.IGNORECASE)
#: A cell after its comma. In a sparse row, its place stands before it.
_CELL = re.compile(rf"(?:^|,)\s*((?:\d+\s+)?(?:{_QUOTED})|[^,]*)")
#: The first three fields of a date's format, as in `date "dd/MM/yyyy"`.
_DATE = re.compile(r"""(?i:date)\s+["']?(?:E+,? )?([yMd])\1*\W*([yMd])\2*\W*([yMd])\3*(?![A-Za-z])""")
_DATE_KINDS = {"dMy": "date:dmy", "Mdy": "date:mdy", "yMd": "date:ymd"}
#: The bytes that a cell takes which a sparse row leaves out.
_FILLED_IN_MEMORY = 16


class ArffReader(TextReader):
    """A nominal attribute is a category, even if its values are numbers. A date's format gives its order."""

    def __init__(self, file: TextFile) -> None:
        super().__init__(file)
        header = _header_lines(file)
        attributes = list(filter(None, map(_ATTRIBUTE.fullmatch, header)))
        types = [attribute["type"] for attribute in attributes]
        if not types or any(own.lower().startswith("relational") for own in types):
            raise ValueError(f"{self.path} is an ARFF file without plain attributes. Save it as one flat table.")
        self.lines_above = len(header)
        self.rows_above = len(header)
        self.names = [_unquoted(attribute["name"]) for attribute in attributes]

        values = {place: _nominal_values(own) for place, own in enumerate(types) if own.startswith("{")}
        kinds = enumerate(map(_declared_kind, types))
        self.declared_values = values
        self.declared_kinds = {place: kind for place, kind in kinds if kind}
        #: What a sparse row leaves out: 0, or a nominal attribute's first value.
        self._defaults = [values[place][0] if place in values else "0" for place in range(len(types))]

    def memory(self, places: Sequence[int]) -> int:
        return super().memory(places) + _FILLED_IN_MEMORY * self.rows * len(self.names)

    def parse(self, block: str, first: int) -> tuple[pd.DataFrame, int]:
        lines = lines_of(block)
        rows = (self._row(line.strip(), number) for number, line in enumerate(lines, first))
        frame = collect(rows, len(self.names), first)
        return frame.astype(dict.fromkeys(self.declared_values, "category")), len(lines)

    def _row(self, line: str, number: int) -> list[str]:
        if line.startswith("%"):
            return []
        if line.startswith("{"):
            return self._sparse_row(line, number)
        cells = _cells(line)
        width = len(self.names)
        is_short = len(cells) < width and any(map(str.strip, cells))
        is_long = any(map(str.strip, cells[width:]))
        if is_short or is_long:
            raise ragged_row(f"{self.path}, row {number}", line, len(cells), self.names, ",")
        return cells

    def _sparse_row(self, line: str, number: int) -> list[str]:
        row = list(self._defaults)
        try:
            for entry in _CELL.findall(line[1:-1]):
                if entry.strip():
                    place, cell = entry.split(None, 1)
                    row[int(place)] = _unquoted(cell)
        except (ValueError, IndexError):
            raise ValueError(f"{self.path}, row {number}: this is no sparse row of ARFF. Correct it.") from None
        return row


def _header_lines(file: TextFile) -> list[str]:
    """The lines down to @data, which is the last of them."""
    lines = []
    with file.open() as text:
        for line in map(str.strip, text):
            lines.append(line)
            if line.lower().startswith("@data"):
                break
    return lines


def _nominal_values(attribute_type: str) -> list[str]:
    """From a type such as {sand, 'red clay'}."""
    listed = attribute_type[1:].rpartition("}")[0]
    return [cell.strip() for cell in _cells(listed)]


def _declared_kind(attribute_type: str) -> str | None:
    date = _DATE.match(attribute_type)
    if date:
        return _DATE_KINDS.get("".join(date.groups()))
    return STRING if attribute_type.lower().startswith("string") else None


def _cells(line: str) -> list[str]:
    if "'" in line or '"' in line:
        return [_unquoted(cell) for cell in _CELL.findall(line)]
    return line.split(",")


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    if re.fullmatch(_QUOTED, cell):
        return re.sub(r"\\(['\"\\%])", r"\1", cell[1:-1])
    return cell
