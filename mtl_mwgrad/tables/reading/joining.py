"""Giving cells the type that they would have had in one table, whatever parts they were read in."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def typed(cells: Sequence[Any]) -> pd.Series:
    """Python's objects as a column. Whole numbers stay whole beside missing ones, as floats would round a long id."""
    column = pd.Series(cells, dtype=object)
    is_whole = pd.api.types.infer_dtype(column) == "integer" and column.dropna().abs().max() < 2**63
    return column.astype("Int64") if is_whole else column.infer_objects()


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames' rows, one frame after another."""
    if len(frames) == 1:
        return frames[0]
    whole = pd.concat(frames)
    dtypes = pd.DataFrame([frame.dtypes for frame in frames])
    for place in whole:
        if len(set(dtypes[place])) > 1:
            whole[place] = _retyped(whole[place], dtypes[place]).array
    return whole


def index_of_files(files: Sequence[object], counts: ArrayLike, numbers: ArrayLike) -> pd.MultiIndex:
    """Each row's file and its number there, for `files` that follow each other with so many rows each."""
    file_codes = np.repeat(np.arange(len(files)), np.asarray(counts))
    number_codes, distinct_numbers = pd.factorize(np.asarray(numbers, np.int64))
    return pd.MultiIndex([list(map(str, files)), distinct_numbers], [file_codes, number_codes], verify_integrity=False)


def joined_cells(parts: Sequence[pd.Series]) -> pd.Series:
    """The parts of one column, one after another."""
    return _retyped(pd.concat(parts), [part.dtype for part in parts])


def _retyped(whole: pd.Series, dtypes: Iterable[object]) -> pd.Series:
    """Restore the type that pandas loses where the parts have different categories, or one has only nulls."""
    names = set(map(str, dtypes))
    if "category" in names:
        return whole.astype("category")
    if whole.dtype == object and len(names) > 1:
        return typed(whole.where(whole.notna(), None).tolist()).set_axis(whole.index)
    return whole
