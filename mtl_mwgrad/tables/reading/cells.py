"""A table's columns as numbers, categories or paths. A cell that cannot be read is named by row and column."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection
from copy import copy
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtl_mwgrad.tables.reading import plain_cells
from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.memory import once_per_column
from mtl_mwgrad.tables.reading.names import Header
from mtl_mwgrad.tables.reading.numbers import CURES, MARKS, POINT_CURRENCIES, Readings, read_numbers, unambiguous
from mtl_mwgrad.tables.reading.unknown_cells import Tally, UnknownCells

#: The usual spellings of a missing value, which count in any letter case. An empty cell is always missing.
MISSING_VALUES = r"na n/a n.a. #n/a #na <na> nan -nan null none \N ? . - -- – —".lower().split()
#: A cell of one of these types is a list.
LIST_TYPES = (list, tuple, set, np.ndarray)
_FILE_NAME = re.compile(r"\.(?:jpe?g|png|bmp|gif|tiff?|webp|avif|p[bgp]m)\b", re.IGNORECASE)
_WHOLE = re.compile(r"^(-?[0-9]+)[.,]00?$")


class Cells(NamedTuple):
    """A column's text. Working on each distinct word once is what keeps large tables quick."""

    codes: np.ndarray  # per row, an index into `words`, or -1 where missing
    words: list[str]

    @property
    def missing(self) -> np.ndarray:
        return self.codes < 0

    def spread(self, per_word: ArrayLike, missing: float | np.generic) -> np.ndarray:
        """From a value per word to a value per row. Missing rows get `missing`, whose type all values take."""
        return np.append(per_word, missing).astype(type(missing))[self.codes]

    def where(self, holds: Callable[[str], object]) -> np.ndarray:
        """Per row, whether `holds` is true of its word. It is false for a missing row."""
        return self.spread([bool(holds(word)) for word in self.words], False)

    def map(self, change: Callable[[str], str | None]) -> "Cells":
        """Change each word. Words that become equal are merged, and those that become None are missing."""
        codes, words = pd.factorize(np.array([change(word) for word in self.words], object))
        return Cells(self.spread(codes, -1), words.tolist())

    def without(self, rows: np.ndarray) -> "Cells":
        """The cells with the `rows` of this mask missing, and without the words that only they had."""
        if not rows.any():
            return self
        codes = np.where(rows, -1, self.codes)
        is_used = Cells(codes, self.words).counts() > 0
        words = [word for word, used in zip(self.words, is_used.tolist(), strict=True) if used]
        new_codes = np.append(is_used.cumsum() - 1, -1)
        return Cells(new_codes[codes], words)

    def counts(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How often each of the words occurs in `rows`."""
        return np.bincount(self.codes[rows] + 1, minlength=len(self.words) + 1)[1:]

    def distinct(self, rows: np.ndarray | slice = slice(None)) -> list[str]:
        """The words that occur in `rows`, in the order in which they first do."""
        return [self.words[code] for code in pd.unique(self.codes[rows]) if code >= 0]

    def tolist(self) -> list[str]:
        """Each row's word, with an empty one where it is missing."""
        return np.array([*self.words, ""], object)[self.codes].tolist()


class Table:
    """A table's cells, or those of one of its pieces, with the ways to read them.

    Args:
        frame: The cells as they were read. Its index has the numbers of the rows, after their files if there are
            several.
        path: The file, the folder or the pattern that the table is read from.
        decimal: The decimal mark, if the user gave it.
        missing_values: The spellings of a missing value, if not the usual ones.
        missing_by_value: Whether a number among them matches however it is written, as -200 does -200,0.
        semicolons: Whether the file has semicolons, which go with decimal commas. Then 1.250 is in doubt.
        percentages: The places of the columns in which a workbook shows 0.12 as 12%.
        header: The names of all columns. If it is given, the frame calls its columns by their places in it.
        folder: Where relative paths start, if not beside the file.
        tally: If these rows are one of several pieces of a table, it sums the unknown cells of all of them.
    """

    #: The share of the table's rows that these are, if they are a sample.
    share = 1.0

    def __init__(
        self,
        frame: pd.DataFrame,
        path: Path | None = None,
        decimal: str | None = None,
        missing_values: list[str] | None = None,
        missing_by_value: bool = True,
        semicolons: bool = False,
        percentages: Collection[int] = (),
        header: Header | None = None,
        folder: Path | None = None,
        tally: Tally | None = None,
    ) -> None:
        self.path = path
        self.header = header or Header(frame.columns, str(self))
        self.frame = frame if header else frame.set_axis(range(frame.shape[1]), axis=1)
        self.folder = folder or (path.parent if path else Path())
        self.decimal = decimal
        self.semicolons = semicolons
        self.percentages = percentages
        self.tally = tally

        spellings = MISSING_VALUES if missing_values is None else missing_values
        self.missing_values = missing_values
        self.missing_words = {"", *map(str.lower, spellings)}
        self._missing_numbers = _numbers_among(missing_values) if missing_values and missing_by_value else np.empty(0)
        #: What `once_per_column` has worked out.
        self.memory: dict[tuple[Callable[..., Any], str], Any] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __str__(self) -> str:
        return str(self.path or "The table")

    @property
    def names(self) -> list[str]:
        """The columns that were read, and that a name finds."""
        names = (self.header.names[place] for place in self.frame.columns)
        return [name for name in names if len(self.header.places(name)) == 1]

    @once_per_column
    def column(self, name: str) -> pd.Series:
        return self.frame[self.header.place(name)]

    def with_cells(self, frame: pd.DataFrame) -> "Table":
        """Other cells that are read with this table's settings. They alone show their decimal mark."""
        table = copy(self)
        table.frame = frame
        table.memory = {}
        table.marks_in_file = set()
        return table

    # Naming cells in messages

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> NoReturn:
        """Raise an error that names the first cell of the column where `bad` holds."""
        raise ValueError(f"{self.first_cell(name, bad)} {problem}")

    def _refuse_any(self, name: str, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            self.refuse(name, bad, problem)

    def first_cell(self, name: str, rows: np.ndarray) -> str:
        """The file, the row, the column and the text of the first cell where the mask `rows` holds."""
        place = int(rows.argmax())
        return f"{self.row(place)}, column {name!r}: {self._shown(name, place)}"

    def row(self, place: int) -> str:
        """The file and the number of the row at `place`."""
        if self.frame.index.nlevels == 1:
            return f"{self}, row {self.frame.index[place]}"
        file, number = self.frame.index[place]
        return f"{file}, row {number}"

    def _shown(self, name: str, place: int) -> str:
        cell = self.column(name).iloc[place]
        return repr("" if cell is pd.NA else str(cell)[:60])

    def note_unknown(self, name: str, unknown: np.ndarray, expected: float, are_missing: bool = False) -> None:
        """Count the cells that the model has not learnt, and have them judged. `UnknownCells` has the details."""
        example = ""
        if unknown.any():
            place = int(unknown.argmax())
            example = f"{self._shown(name, place)}, in {self.row(place)}"
        filled = int((~self.missing(name)).sum())
        rows = self.frame.index[unknown].nunique()
        cells = UnknownCells(name, expected, are_missing, int(unknown.sum()), filled, rows, example)
        if self.tally is None:
            cells.judge()
        else:
            self.tally.add(cells)

    # Text and missing cells

    @once_per_column
    def spelled(self, name: str) -> Cells:
        """Each cell's text without stray spaces."""
        return _spelled(self.column(name))

    @once_per_column
    def text(self, name: str) -> Cells:
        """Each cell's text without stray spaces, and with the missing cells marked."""
        cells = self._words(name)
        return cells.without(self._has_missing_number(name)) if len(self._missing_numbers) else cells

    @once_per_column
    def categories(self, name: str) -> Cells:
        """The text with 1.0 written as 1, since a missing value makes many programs write whole numbers as floats."""
        return self.text(name).map(lambda word: _WHOLE.sub(r"\1", word))

    @once_per_column
    def missing(self, name: str) -> np.ndarray:
        """Per row, whether the cell is missing."""
        is_time = self.column(name).dtype.kind in "mM"
        if self.holds_lists(name) or (is_time and not self.missing_values):
            return self.column(name).isna().to_numpy()
        if not self.is_typed(name):
            return self.text(name).missing
        if not self.missing_values:  # none of the usual spellings is a number
            return self.column(name).isna().to_numpy()
        if len(self._missing_numbers):
            return self.column(name).isna().to_numpy() | self._has_missing_number(name)
        return self.text(name).missing | self.categories(name).where(self.missing_values.__contains__)

    @once_per_column
    def gaps(self, name: str) -> Cells:
        """How the missing cells are spelled, with the empty word for an empty cell. Other rows have no word."""
        missing = self.missing(name)
        if self.holds_lists(name) or not missing.any():
            return Cells(np.zeros(len(self), int), [""]).without(~missing)
        return self.spelled(name).without(~missing)

    def has_among_numbers(self, word: str) -> bool:
        """Whether some column of numbers spells a missing value so."""
        of_numbers = (name for name in self.names if self._may_be_numbers_as_text(name) and self.text(name).words)
        return any(word in self.gaps(name).words for name in of_numbers)

    def is_typed(self, name: str) -> bool:
        """Whether the column holds numbers as such, and not as text."""
        return pd.api.types.is_any_real_numeric_dtype(self.column(name).dtype)

    @once_per_column
    def holds_lists(self, name: str) -> bool:
        """Whether the column holds flat lists as such, and not as text."""
        column = self.column(name)
        if column.dtype.kind != "O" or column.dtype == "string":
            return False
        first_cell = next(iter(column.dropna()), None)
        if not isinstance(first_cell, LIST_TYPES):
            return False
        first_item = next(iter(first_cell), None)
        return not isinstance(first_item, (*LIST_TYPES, dict))

    @once_per_column
    def _words(self, name: str) -> Cells:
        return self._without_missing_words(self.spelled(name))

    def _without_missing_words(self, cells: Cells) -> Cells:
        return cells.without(cells.where(lambda word: word.lower() in self.missing_words))

    def _has_missing_number(self, name: str) -> np.ndarray:
        """Per row, whether the cell has the value of a number in `missing_values`."""
        if self.is_typed(name):
            column = self.column(name)
            dtype = np.float32 if str(column.dtype).lower().startswith(("float32", "float[")) else np.float64
            with np.errstate(over="ignore"):
                return np.isin(column.to_numpy(dtype, na_value=np.nan), self._missing_numbers.astype(dtype))
        cells, readings = self.readings(name)
        matches = np.isin(readings.values, self._missing_numbers)
        if matches[:, readings.are_ambiguous].any():  # -999.000 is the code -999 only if the point is the decimal mark
            by_mark = matches[MARKS.index(self.decimal_mark(name) or ".")]
            return cells.spread(np.where(readings.are_ambiguous, by_mark, matches.any(0)), False)
        return cells.spread(matches.any(0), False)

    # Numbers

    @once_per_column
    def readings(self, name: str) -> tuple[Cells, Readings]:
        """The cells of a column that is not typed, and what their words are as numbers."""
        column = self.column(name)
        cells = self._words(name)
        if pd.api.types.infer_dtype(column) != "string":  # the float 1.125 among other objects has no thousands mark
            mark = self.decimal or "."
            objects = [unambiguous(cell, mark) if _is_fraction(cell) else cell for cell in column]
            cells = self._without_missing_words(_spelled(pd.Series(objects, dtype=object)))
        return cells, read_numbers(cells.words)

    def numbers(self, name: str, unit: str = "", usual_mark: str | None = None, alone: bool = False) -> np.ndarray:
        """The column as float64, with NaN where a cell is missing.

        A cell may have the `unit`, or none. `usual_mark` and `alone` are as in `decimal_mark`.
        """
        if self._may_be_cast(name) and self._assumed_mark(usual_mark) == ".":
            plain = plain_cells.numbers(self.column(name), self.missing_words)
            if plain is not None:
                return plain
        if self.is_typed(name):
            values = self.column(name).to_numpy("float64", na_value=np.nan)
        else:
            values = self._numbers_from_text(name, unit, usual_mark, alone)
        values = np.where(self.missing(name), np.nan, values)
        self._refuse_any(name, np.isinf(values), "is infinite. Correct it, or leave the cell empty.")
        return values

    def _numbers_from_text(self, name: str, unit: str, usual_mark: str | None, alone: bool) -> np.ndarray:
        is_filled = ~self.missing(name)
        cells, readings = self.readings(name)
        self._refuse_any(name, cells.spread(~readings.are_numbers, False) & is_filled, f"is not a number. {CURES}")

        has_other_unit = cells.spread((readings.units != "") & (readings.units != unit), False)
        like = f"in the column's unit, {unit}" if unit else "without a unit, as the column's are"
        cure = "Write them all in one unit, or give the column's kind in `columns`."
        self._refuse_any(name, has_other_unit & is_filled, f"is not a number {like}. {cure}")

        mark = self.decimal_mark(name, usual_mark, alone) or "."
        values = cells.spread(readings.values[MARKS.index(mark)], np.nan)
        problem = f"does not have the column's decimal mark {mark!r}. Use one mark throughout."
        self._refuse_any(name, np.isnan(values) & is_filled, problem)

        if unit == "%" and self.header.place(name) in self.percentages:
            return values * cells.spread(np.where(readings.units == "", 100, 1), 1.0)
        return values

    def decimal_mark(self, name: str, usual_mark: str | None = None, alone: bool = False) -> str | None:
        """The mark of a column that is not typed, or None if nothing shows it and no cell depends on it.

        The user's `decimal` decides first, then the column, then its currency and the rest of the file, and last the
        `usual_mark`, which is the one that training saw. With `alone`, the rest of the file has no say.
        """
        cells, readings = self.readings(name)
        if self.decimal is not None:
            return self.decimal
        if readings.marks_proved():
            readable_rows = [cells.spread(is_valid, False).sum() for is_valid in ~np.isnan(readings.values)]
            return MARKS[np.argmax(readable_rows)]
        has_commas = any("," in word for word in cells.words)
        marks = set() if alone else self.marks_in_file
        if has_commas and usual_mark != "," and POINT_CURRENCIES.intersection(readings.units):
            marks = marks | {"."}
        if len(marks) == 1:
            return next(iter(marks))
        if not readings.are_ambiguous.any():
            return None
        if usual_mark and not (usual_mark == "." and has_commas and self.semicolons):
            return usual_mark
        if self.marks_in_file or self.semicolons or has_commas:
            problem = "may have a decimal mark or a thousands mark. Set `decimal` to '.' or ','."
            self.refuse(name, cells.spread(readings.are_ambiguous, False), problem)
        return "."

    @cached_property
    def marks_in_file(self) -> set[str]:
        """The decimal marks that the columns of numbers prove."""
        marks: set[str] = set()
        for name in self.names:
            if self._may_be_numbers_as_text(name):
                readings = self.readings(name)[1]
                if readings.are_numbers.all() and len(set(readings.units) - {""}) < 2:
                    marks |= readings.marks_proved()
        return marks

    def _assumed_mark(self, usual_mark: str | None) -> str:
        """The decimal mark as far as it is known without a look at the cells."""
        if self.decimal:
            return self.decimal
        return "," if self.semicolons else usual_mark or "."

    def _may_be_numbers_as_text(self, name: str) -> bool:
        """A look at the first cells saves reading all of a column of names or dates."""
        is_text = not (self.is_typed(name) or self.holds_lists(name))
        return is_text and bool(read_numbers(self._words(name).words[:20]).are_numbers.all())

    def _may_be_cast(self, name: str) -> bool:
        """Arrow's casts do not ask how the file spells its cells. For a piece, the table's sample has settled that."""
        return self.tally is not None and self.column(name).dtype == TEXT and not self.missing_values

    # Times

    def timestamps(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """For a column with a date dtype, the microseconds since 1970 on its clock, and its minutes ahead of UTC."""
        stamps = pd.DatetimeIndex(self.column(name))
        local = stamps.tz_localize(None)
        clock = (local.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "us")
        if stamps.tz is None:
            return clock, np.full(len(self), np.nan)
        ahead_of_utc = (local - stamps.tz_convert(None)) / pd.Timedelta(minutes=1)
        return clock, ahead_of_utc.to_numpy()

    def plain_times(self, name: str) -> np.ndarray | None:
        """The microseconds since 1970, if there is a quick way to read this column of text."""
        return plain_cells.times(self.column(name)) if self._may_be_cast(name) else None

    # Paths

    def as_path(self, cell: object) -> Path:
        """A relative path starts at the table's folder, and may have the backslashes of Windows."""
        return self.folder / os.path.expanduser(str(cell).strip().replace("\\", "/"))

    def located(self, name: str, may_be_missing: bool = False, kept: type | tuple[()] = ()) -> list[Any]:
        """Each cell as a path, whether or not there is such a file.

        Args:
            may_be_missing: Give None for a missing cell.
            kept: Cells of this type, such as images in memory, are given as they are.
        """
        paths = [cell if isinstance(cell, kept) else self.as_path(cell) for cell in self.column(name)]
        if not may_be_missing:
            return paths
        return [None if is_missing else path for path, is_missing in zip(paths, self.missing(name), strict=True)]

    def paths(self, name: str, may_be_missing: bool = False, kept: type | tuple[()] = ()) -> list[Any]:
        """As `located`, but a path that is no file is refused."""
        paths = self.located(name, may_be_missing, kept)
        is_absent = np.array([isinstance(path, Path) and not os.path.isfile(path) for path in paths])
        if is_absent.any():
            first_absent = str(self.column(name).iloc[is_absent.argmax()])
            if len(_FILE_NAME.findall(first_absent)) > 1:
                self.refuse_several_photos(name, is_absent)
            self.refuse(name, is_absent, f"is not a file. Relative paths start at {self.folder.resolve()}.")
        return paths

    def refuse_several_photos(self, name: str, bad: np.ndarray) -> NoReturn:
        cure = "Give each a column of its own, or a row of its own under one `group_column`."
        self.refuse(name, bad, f"names several files, and a cell takes one photo. {cure}")


def _spelled(column: pd.Series) -> Cells:
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.astype("string")  # as objects, 1 and True would be one value, and a list could not be hashed
    codes, distinct = column.array.factorize()
    words = pd.Series(distinct).astype("string").fillna("").tolist()
    if (codes < 0).any():  # a null is an empty word
        codes = np.where(codes < 0, len(words), codes)
        words.append("")
    return Cells(codes, words).map(lambda word: " ".join(unicodedata.normalize("NFC", word).split()))


def _numbers_among(words: list[str]) -> np.ndarray:
    """The values of those words that are numbers. A decimal point is tried first."""
    with_point, with_comma = read_numbers(words).values
    values = np.where(np.isnan(with_point), with_comma, with_point)
    return values[~np.isnan(values)]


def _is_fraction(cell: object) -> bool:
    return isinstance(cell, float | np.floating | Decimal) and cell == cell  # NaN does not equal itself
