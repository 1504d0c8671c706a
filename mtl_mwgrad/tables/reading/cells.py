"""A table's columns as numbers, categories or paths. A cell that cannot be read is named by row and column."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mtl_mwgrad.tables.reading import plain_cells
from mtl_mwgrad.tables.reading.arrow import TEXT
from mtl_mwgrad.tables.reading.memory import once_per_column
from mtl_mwgrad.tables.reading.names import Header
from mtl_mwgrad.tables.reading.numbers import CURES, MARKS, POINT_CURRENCIES, Readings, read_numbers, unambiguous
from mtl_mwgrad.tables.reading.unknown_cells import Tally, UnknownCells

#: In any letter case. An empty cell is always missing.
MISSING_VALUES = r"na n/a n.a. #n/a #na <na> nan -nan null none \N ? . - -- – —".lower().split()
_FILE_NAME = re.compile(r"\.(?:jpe?g|png|bmp|gif|tiff?|webp|avif|p[bgp]m)\b", re.IGNORECASE)
_WHOLE = re.compile(r"^(-?[0-9]+)[.,]00?$")


class Cells(NamedTuple):
    """A column's text. Working on each distinct word once is what keeps large tables quick."""

    codes: np.ndarray  # per row, an index into `words`, or -1 where missing
    words: list[str]

    @property
    def missing(self) -> np.ndarray:
        return self.codes < 0

    def spread(self, per_word: Any, missing: Any) -> np.ndarray:
        """From a value per word to a value per row."""
        return np.append(per_word, missing).astype(type(missing))[self.codes]

    def where(self, holds: Callable[[str], Any]) -> np.ndarray:
        return self.spread([bool(holds(word)) for word in self.words], False)

    def map(self, change: Callable[[str], str | None]) -> "Cells":
        """Words that become equal are merged, and those that become None are missing."""
        codes, words = pd.factorize(np.array([change(word) for word in self.words], object))
        return Cells(self.spread(codes, -1), words.tolist())

    def without(self, rows: np.ndarray) -> "Cells":
        """With `rows` missing, and without the words that only they had."""
        if not rows.any():
            return self
        codes = np.where(rows, -1, self.codes)
        is_used = Cells(codes, self.words).counts() > 0
        words = [word for word, used in zip(self.words, is_used.tolist(), strict=True) if used]
        return Cells(np.append(is_used.cumsum() - 1, -1)[codes], words)

    def counts(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How often each of the words occurs in `rows`."""
        return np.bincount(self.codes[rows] + 1, minlength=len(self.words) + 1)[1:]

    def distinct(self, rows: np.ndarray | slice = slice(None)) -> list[str]:
        return [self.words[code] for code in pd.unique(self.codes[rows]) if code >= 0]

    def tolist(self) -> list[str]:
        return np.array([*self.words, ""], object)[self.codes].tolist()


class Table:
    """Cells as they were read, indexed by their row numbers, and by their files before those if there are several.

    Args:
        decimal: The decimal mark, if the user gave it.
        missing_values: The spellings of a missing value, if not the usual ones.
        missing_by_value: Whether a number among them matches however it is written, as -200 does -200,0.
        semicolons: The file is in the style that goes with decimal commas, so 1.250 is in doubt.
        percentages: The places of the columns in which a workbook shows 0.12 as 12%.
        header: If it is given, the frame has some of its columns, and calls them by their places.
        folder: Where relative paths start, if not beside the file.
        tally: If these rows are one of several pieces of a table, it sums the unknown cells of all of them.
    """

    #: Of all rows, if these are a sample.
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
        self.tally = tally
        self.path, self.decimal = path, decimal
        self.frame = frame if header else frame.set_axis(range(frame.shape[1]), axis=1)
        self.folder = folder or (path.parent if path else Path())
        self.semicolons, self.percentages = semicolons, percentages
        self.missing_values = missing_values
        self.missing_words = {"", *map(str.lower, MISSING_VALUES if missing_values is None else missing_values)}
        self.header = header or Header(frame.columns, str(self))
        point, comma = read_numbers((missing_values or []) if missing_by_value else []).values
        codes = np.where(np.isnan(point), comma, point)
        self._missing_numbers = codes[~np.isnan(codes)]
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

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> NoReturn:
        """Name the first cell of the column where `bad` holds."""
        raise ValueError(f"{self.first_cell(name, bad)} {problem}")

    def first_cell(self, name: str, rows: np.ndarray) -> str:
        place = int(rows.argmax())
        return f"{self.row(place)}, column {name!r}: {str(self.column(name).iloc[place])[:60]!r}"

    def row(self, place: int) -> str:
        label = self.frame.index[place]
        return "{}, row {}".format(*(label if self.frame.index.nlevels > 1 else (self, label)))

    def note_unknown(self, name: str, unknown: np.ndarray, expected: float, are_missing: bool = False) -> None:
        """Count the cells that the model has not learnt, and have them judged. The rest is as in `UnknownCells`."""
        example = ""
        if unknown.any():
            place = int(unknown.argmax())
            example = f"{str(self.column(name).iloc[place])[:60]!r}, in {self.row(place)}"
        filled = int((~self.missing(name)).sum())
        rows = self.frame.index[unknown].nunique()
        cells = UnknownCells(name, expected, are_missing, int(unknown.sum()), filled, rows, example)
        if self.tally is None:
            cells.judge()
        else:
            self.tally.add(cells)

    @once_per_column
    def spelled(self, name: str) -> Cells:
        """Each cell's text without stray spaces."""
        return _spelled(self.column(name))

    @once_per_column
    def text(self, name: str) -> Cells:
        """The same, with the missing cells marked."""
        cells = self._words(name)
        return cells.without(self._has_missing_number(name)) if len(self._missing_numbers) else cells

    @once_per_column
    def categories(self, name: str) -> Cells:
        """1 and 1.0 are one category: a missing value makes many programs write whole numbers as floats."""
        return self.text(name).map(lambda word: _WHOLE.sub(r"\1", word))

    @once_per_column
    def missing(self, name: str) -> np.ndarray:
        if self.holds_lists(name) or (self.column(name).dtype.kind in "mM" and not self.missing_values):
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
        column, kinds = self.column(name), (list, tuple, set, np.ndarray)
        first = next(iter(column.dropna()), None) if column.dtype.kind == "O" and column.dtype != "string" else None
        return isinstance(first, kinds) and not isinstance(next(iter(first), None), (*kinds, dict))

    @once_per_column
    def readings(self, name: str) -> tuple[Cells, Readings]:
        """The cells of a column that is not typed, and what their words are as numbers."""
        column, cells = self.column(name), self._words(name)
        if pd.api.types.infer_dtype(column) != "string":  # the float 1.125 among other objects has no thousands mark
            mark = self.decimal or "."
            objects = [unambiguous(cell, mark) if _is_fraction(cell) else cell for cell in column]
            cells = self._without_missing_words(_spelled(pd.Series(objects, dtype=object)))
        return cells, read_numbers(cells.words)

    def numbers(self, name: str, unit: str = "", usual_mark: str | None = None, alone: bool = False) -> np.ndarray:
        """float64, with NaN where missing. A cell may have the `unit` or none. The rest is for `decimal_mark`."""
        settled_mark = self.decimal or ("," if self.semicolons else usual_mark or ".")
        if self._may_be_cast(name) and settled_mark == ".":
            plain = plain_cells.numbers(self.column(name), self.missing_words)
            if plain is not None:
                return plain
        missing = self.missing(name)
        if self.is_typed(name):
            values = self.column(name).to_numpy("float64", na_value=np.nan)
        else:
            cells, readings = self.readings(name)
            if (words := cells.spread(~readings.are_numbers, False) & ~missing).any():
                self.refuse(name, words, f"is not a number. {CURES}")
            if (other := cells.spread((readings.units != "") & (readings.units != unit), False) & ~missing).any():
                like = f"in the column's unit, {unit}" if unit else "without a unit, as the column's are"
                cure = "Write them all in one unit, or give the column's kind in `columns`."
                self.refuse(name, other, f"is not a number {like}. {cure}")
            mark = self.decimal_mark(name, usual_mark, alone) or "."
            values = cells.spread(readings.values[MARKS.index(mark)], np.nan)
            if (other := np.isnan(values) & ~missing).any():
                self.refuse(name, other, f"does not have the column's decimal mark {mark!r}. Use one mark throughout.")
            if unit == "%" and self.header.place(name) in self.percentages:
                values = values * cells.spread(np.where(readings.units == "", 100, 1), 1.0)
        values = np.where(missing, np.nan, values)
        if np.isinf(values).any():
            self.refuse(name, np.isinf(values), "is infinite. Correct it, or leave the cell empty.")
        return values

    def timestamps(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Of a column with a date dtype: the microseconds since 1970 on its clock, and its minutes ahead of UTC."""
        stamps = pd.DatetimeIndex(self.column(name))
        clock = (stamps.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "us")
        if stamps.tz is None:
            return clock, np.full(len(self), np.nan)
        return clock, ((stamps.tz_localize(None) - stamps.tz_convert(None)) / pd.Timedelta(minutes=1)).to_numpy()

    def plain_times(self, name: str) -> np.ndarray | None:
        """The microseconds since 1970, if there is a quick way to read this column of text."""
        return plain_cells.times(self.column(name)) if self._may_be_cast(name) else None

    def _may_be_cast(self, name: str) -> bool:
        """Arrow's casts do not ask how the file spells its cells. For a piece, the table's sample has settled that."""
        return self.tally is not None and self.column(name).dtype == TEXT and not self.missing_values

    def located(self, name: str, may_be_missing: bool = False, kept: type | tuple[()] = ()) -> list[Any]:
        """Each cell as a path from the table's folder, or None if it is missing. One of the type `kept` stays."""
        paths = [
            cell if isinstance(cell, kept) else self.folder / os.path.expanduser(str(cell).strip().replace("\\", "/"))
            for cell in self.column(name)
        ]
        return (
            [None if gap else p for p, gap in zip(paths, self.missing(name), strict=True)] if may_be_missing else paths
        )

    def paths(self, name: str, may_be_missing: bool = False, kept: type | tuple[()] = ()) -> list[Any]:
        """The same, and each path is a file."""
        paths = self.located(name, may_be_missing, kept)
        if (absent := np.array([isinstance(path, Path) and not os.path.isfile(path) for path in paths])).any():
            if len(_FILE_NAME.findall(str(self.column(name).iloc[absent.argmax()]))) > 1:
                self.refuse_several_photos(name, absent)
            self.refuse(name, absent, f"is not a file. Relative paths start at {self.folder.resolve()}.")
        return paths

    def refuse_several_photos(self, name: str, bad: np.ndarray) -> NoReturn:
        cure = "Give each a column of its own, or a row of its own under one `group_column`."
        self.refuse(name, bad, f"names several files, and a cell takes one photo. {cure}")

    def decimal_mark(self, name: str, usual_mark: str | None = None, alone: bool = False) -> str | None:
        """The mark of a column that is not typed, or None if nothing shows it and no cell depends on it.

        The user's `decimal` decides first, then the column, then its currency and the rest of the file, and last the
        `usual_mark`, which is the one that training saw. With `alone`, the rest of the file has no say.
        """
        cells, readings = self.readings(name)
        if self.decimal is not None:
            return self.decimal
        if readings.marks_proved():
            return MARKS[np.argmax([cells.spread(valid, False).sum() for valid in ~np.isnan(readings.values)])]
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

    def _may_be_numbers_as_text(self, name: str) -> bool:
        """A look at the first cells saves reading all of a column of names or dates."""
        is_text = not (self.is_typed(name) or self.holds_lists(name))
        return is_text and bool(read_numbers(self._words(name).words[:20]).are_numbers.all())

    @once_per_column
    def _words(self, name: str) -> Cells:
        return self._without_missing_words(self.spelled(name))

    def _without_missing_words(self, cells: Cells) -> Cells:
        return cells.without(cells.where(lambda word: word.lower() in self.missing_words))

    def _has_missing_number(self, name: str) -> np.ndarray:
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


def _spelled(column: pd.Series) -> Cells:
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.astype("string")  # as objects, 1 and True would be one value, and a list none at all
    codes, distinct = column.array.factorize()
    words = [*pd.Series(distinct).astype("string").fillna("").tolist(), ""]
    cells = Cells(codes % len(words), words if (codes < 0).any() else words[:-1])
    return cells.map(lambda word: " ".join(unicodedata.normalize("NFC", word).split()))


def _is_fraction(cell: object) -> bool:
    return isinstance(cell, float | np.floating | Decimal) and cell == cell
