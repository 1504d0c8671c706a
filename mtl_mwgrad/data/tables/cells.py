"""A table's columns as numbers, categories or paths. A cell that cannot be read is named by row and column."""

import os
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.data.tables.numbers import marks_shown, readings
from mtl_mwgrad.data.tables.text import column_key, column_name

#: In any letter case. An empty cell is always missing.
MISSING_VALUES = r"na n/a n.a. #n/a #na <na> nan -nan null none \N ? . - -- – —".lower().split()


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
        self.names = [column_name(header) for header in frame.columns]
        self._keys = [column_key(name) for name in self.names]
        self._readings: dict[str, pd.DataFrame] = {}
        self._texts: dict[str, pd.Series] = {}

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

    def column(self, name: str) -> pd.Series:
        places = [index for index, key in enumerate(self._keys) if key == column_key(name)]
        where = self.path or "The table"
        if not places:
            listed = ", ".join(self.names[:40])
            raise ValueError(f"{where} has no column {name!r}.{suggestion(name, self.names)} It has: {listed}.")
        if len(places) > 1:
            raise ValueError(f"{where}: columns {places[0] + 1} and {places[1] + 1} are both {name!r}. Rename one.")
        return self.frame.iloc[:, places[0]]

    def refuse(self, name: str, bad: pd.Series, problem: str) -> NoReturn:
        """Name the first cell of the column where `bad` holds."""
        row = bad.idxmax()
        cell = str(self.column(name)[row])[:60]
        raise ValueError(f"{self.path or 'The table'}, row {row}, column {name!r}: {cell!r} {problem}")

    def spelled(self, name: str) -> pd.Series:
        """Each cell's text without stray spaces."""
        # Cleaning each distinct value once is what keeps large files quick.
        column = self.column(name)
        codes, distinct = pd.factorize(column.astype("string").fillna(""))
        clean = [" ".join(cell.split()) for cell in pd.Series(distinct, dtype="string").str.normalize("NFC")]
        return pd.Series(pd.array(clean, dtype="string").take(codes), index=column.index)

    def text(self, name: str) -> pd.Series:
        """The same, with NA where the cell is missing."""
        if name not in self._texts:
            cells = self.spelled(name)
            missing = MISSING_VALUES if self.missing_values is None else [word.lower() for word in self.missing_values]
            self._texts[name] = cells.mask(cells.str.lower().isin(["", *missing]))
        return self._texts[name]

    def categories(self, name: str) -> pd.Series:
        """1 and 1.0 are one category: a missing value makes many programs write whole numbers as floats."""
        return self.text(name).str.replace(r"^(-?[0-9]+)[.,]00?$", r"\1", regex=True)

    def is_number(self, name: str) -> pd.Series:
        """Which of the cells that are not missing hold a number."""
        if self._is_typed(name):
            return self.column(name).dropna().notna()
        return self._both_readings(name).notna().any(axis=1)[self.text(name).notna()]

    def numbers(self, name: str) -> np.ndarray:
        """float64, with NaN where missing."""
        if self._is_typed(name):
            values = self.column(name).astype("float64")
            values = values.mask(self.categories(name).isin(self.missing_values or []) | self.text(name).isna())
        else:
            if not (is_number := self.is_number(name)).all():
                self.refuse(name, ~is_number, "is not a number. Correct it, or list it in `missing_values`.")
            mark = self._decimal_mark(name)
            values = self._both_readings(name)[mark]
            if (other := values.isna() & self.text(name).notna()).any():
                self.refuse(name, other, f"does not have the column's decimal mark {mark!r}. Use one mark throughout.")
        if np.isinf(values).any():
            self.refuse(name, np.isinf(values), "is infinite. Correct it, or leave the cell empty.")
        return values.to_numpy()

    def paths(self, name: str) -> list[Path]:
        """Relative paths start at the table's folder."""
        folder = self.path.parent if self.path else Path()
        cells = self.column(name).astype("string").fillna("").str.strip()
        paths = [folder / os.path.expanduser(cell.replace("\\", "/")) for cell in cells]
        if (absent := pd.Series([not os.path.isfile(path) for path in paths], cells.index)).any():
            self.refuse(name, absent, f"is not a file. Relative paths start at {folder.resolve()}.")
        return paths

    def _is_typed(self, name: str) -> bool:
        return pd.api.types.is_any_real_numeric_dtype(self.column(name))

    def _both_readings(self, name: str) -> pd.DataFrame:
        if name not in self._readings:
            self._readings[name] = readings(self.text(name))
        return self._readings[name]

    def _decimal_mark(self, name: str) -> str:
        """The column decides; if all of it reads both ways, like 1,250, the rest of the file does."""
        both = self._both_readings(name)
        if self.decimal is not None:
            return self.decimal
        doubtful = both.notna().all(axis=1) & (both["."] != both[","])
        if marks_shown(both) or not doubtful.any():
            return both.count().idxmax()
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if self._marks_in_file or self.semicolons or self.text(name).str.contains(",").any():
            self.refuse(name, doubtful, "may have a decimal mark or a thousands mark. Set `decimal` to '.' or ','.")
        return "."

    @cached_property
    def _marks_in_file(self) -> set[str]:
        names = [name for name in self.names if self._keys.count(column_key(name)) == 1 and not self._is_typed(name)]
        return {mark for name in names if self.is_number(name).all() for mark in marks_shown(self._both_readings(name))}
