"""Giving cells the type that they would have had in one table, whatever parts they were read in."""

from collections.abc import Sequence
from typing import Any

import pandas as pd


def typed(cells: Sequence[Any]) -> pd.Series:
    """Whole numbers stay whole beside missing ones, since floats would round a long id."""
    column = pd.Series(cells, dtype=object)
    is_whole = pd.api.types.infer_dtype(column) == "integer" and column.dropna().abs().max() < 2**63
    return column.astype("Int64") if is_whole else column.infer_objects()


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A part in which a column is all null has no type for it, and each part has categories of its own."""
    if len(frames) == 1:
        return frames[0]
    whole = pd.concat(frames)
    dtypes = pd.DataFrame([frame.dtypes for frame in frames])
    for place in whole:
        kinds = set(map(str, dtypes[place]))
        if "category" in kinds:
            whole[place] = whole[place].astype("category")
        elif whole[place].dtype == object and len(kinds) > 1:
            whole[place] = typed(whole[place].where(whole[place].notna(), None).tolist()).array
    return whole
