"""A table's columns as numbers, categories or paths. A cell that cannot be read is named by row and column."""

import os
import re
import unicodedata
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mtl_mwgrad.data.reading.names import Header
from mtl_mwgrad.data.reading.numbers import MARKS, marks_shown, readings

#: In any letter case. An empty cell is always missing.
MISSING_VALUES = r"na n/a n.a. #n/a #na <na> nan -nan null none \N ? . - -- – —".lower().split()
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

    def distinct(self, rows: np.ndarray | slice = slice(None)) -> list[str]:
        return [self.words[code] for code in pd.unique(self.codes[rows]) if code >= 0]

    def tolist(self) -> list[str]:
        return np.array([*self.words, ""], object)[self.codes].tolist()


class Table:
    """Cells as they were read, indexed by their row numbers.

    Args:
        semicolons: The file is in the style that goes with decimal commas, so 1.250 is in doubt.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        path: Path | None = None,
        decimal: str | None = None,
        missing_values: list[str] | None = None,
        semicolons: bool = False,
    ) -> None:
        self.frame, self.path, self.decimal, self.semicolons = frame, path, decimal, semicolons
        self.missing_values = missing_values
        self.header = Header(frame.columns, str(self))
        self._readings: dict[str, np.ndarray] = {}
        self._texts: dict[str, Cells] = {}

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        path: Path | None = None,
        decimal: str | None = None,
        missing_values: list[str] | None = None,
    ) -> "Table":
        return cls(frame.set_axis(range(1, len(frame) + 1)), path, decimal, missing_values)

    def __len__(self) -> int:
        return len(self.frame)

    def __str__(self) -> str:
        return str(self.path or "The table")

    def column(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self.header.place(name)]

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> NoReturn:
        """Name the first cell of the column where `bad` holds."""
        place = bad.argmax()
        cell = str(self.column(name).iloc[place])[:60]
        raise ValueError(f"{self}, row {self.frame.index[place]}, column {name!r}: {cell!r} {problem}")

    def spelled(self, name: str) -> Cells:
        """Each cell's text without stray spaces."""
        column = self.column(name)
        # As objects 1 and True would be one value, and a list none at all.
        codes, distinct = (column.astype("string") if column.dtype == object else column).array.factorize()
        words = [*pd.Series(distinct).astype("string").fillna("").tolist(), ""]
        return Cells(codes % len(words), words).map(lambda word: " ".join(unicodedata.normalize("NFC", word).split()))

    def text(self, name: str) -> Cells:
        """The same, with the missing cells marked."""
        if name not in self._texts:
            words = MISSING_VALUES if self.missing_values is None else self.missing_values
            missing = {"", *(word.lower() for word in words)}
            self._texts[name] = self.spelled(name).map(lambda word: None if word.lower() in missing else word)
        return self._texts[name]

    def categories(self, name: str) -> Cells:
        """1 and 1.0 are one category: a missing value makes many programs write whole numbers as floats."""
        return self.text(name).map(lambda word: _WHOLE.sub(r"\1", word))

    def missing(self, name: str) -> np.ndarray:
        if not self._is_typed(name):
            return self.text(name).missing
        if not self.missing_values:  # none of the usual spellings is a number
            return self.column(name).isna().to_numpy()
        return self.text(name).missing | self.categories(name).where(self.missing_values.__contains__)

    def not_numbers(self, name: str) -> np.ndarray:
        """Which cells hold something other than a number."""
        if self._is_typed(name):
            return np.zeros(len(self), bool)
        return self.text(name).spread(np.isnan(self._both_readings(name)).all(0), False)

    def numbers(self, name: str) -> np.ndarray:
        """float64, with NaN where missing."""
        if self._is_typed(name):
            values = np.where(self.missing(name), np.nan, self.column(name).to_numpy("float64", na_value=np.nan))
        else:
            if (words := self.not_numbers(name)).any():
                self.refuse(name, words, "is not a number. Correct it, or list it in `missing_values`.")
            mark = self._decimal_mark(name)
            values = self.text(name).spread(self._both_readings(name)[MARKS.index(mark)], np.nan)
            if (other := np.isnan(values) & ~self.missing(name)).any():
                self.refuse(name, other, f"does not have the column's decimal mark {mark!r}. Use one mark throughout.")
        if np.isinf(values).any():
            self.refuse(name, np.isinf(values), "is infinite. Correct it, or leave the cell empty.")
        return values

    def paths(self, name: str) -> list[Path]:
        """Relative paths start at the table's folder."""
        folder = self.path.parent if self.path else Path()
        cells = self.column(name).astype("string").fillna("").str.strip()
        paths = [folder / os.path.expanduser(cell.replace("\\", "/")) for cell in cells]
        if (absent := np.array([not os.path.isfile(path) for path in paths])).any():
            self.refuse(name, absent, f"is not a file. Relative paths start at {folder.resolve()}.")
        return paths

    def _is_typed(self, name: str) -> bool:
        return self._typed[self.header.place(name)]

    @cached_property
    def _typed(self) -> list[bool]:
        return [pd.api.types.is_any_real_numeric_dtype(dtype) for dtype in self.frame.dtypes]

    def _both_readings(self, name: str) -> np.ndarray:
        if name not in self._readings:
            self._readings[name] = readings(self.text(name).words)
        return self._readings[name]

    def _decimal_mark(self, name: str) -> str:
        """The column decides; if all of it reads both ways, like 1,250, the rest of the file does."""
        if self.decimal is not None:
            return self.decimal
        cells, both = self.text(name), self._both_readings(name)
        doubtful = ~np.isnan(both).any(0) & (both[0] != both[1])
        if marks_shown(both) or not doubtful.any():
            return MARKS[np.argmax([cells.spread(valid, False).sum() for valid in ~np.isnan(both)])]
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if self._marks_in_file or self.semicolons or any("," in word for word in cells.words):
            problem = "may have a decimal mark or a thousands mark. Set `decimal` to '.' or ','."
            self.refuse(name, cells.spread(doubtful, False), problem)
        return "."

    @cached_property
    def _marks_in_file(self) -> set[str]:
        names = [name for name in self.header.names if len(self.header.places(name)) == 1 and not self._is_typed(name)]
        numeric = [name for name in names if not self.not_numbers(name).any()]
        return {mark for name in numeric for mark in marks_shown(self._both_readings(name))}
