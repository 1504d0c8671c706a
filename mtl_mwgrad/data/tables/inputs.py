"""Fitting the encoding of a table's input columns on the training rows."""

import logging
import re
from typing import Any

import numpy as np

from mtl_mwgrad.checks import listed
from mtl_mwgrad.data.reading.cells import Cells, Table
from mtl_mwgrad.data.tables.roles import Roles

log = logging.getLogger(__name__)

MAX_CATEGORIES = 1000
_QUANTITY = re.compile(r"[$€£¥] ?[-+]?[0-9.,]+|[-+]?[0-9.,]+ ?[%$€£¥]|[-+]?[0-9.,]*[0-9] [a-zA-Zµ°]{1,3}")
_AS_CATEGORIES = "or list the column in `categorical`."


def fit_columns(table: Table, roles: Roles, train: np.ndarray, to_gaps: bool) -> dict[str, Any]:
    """The arguments of a `TableEncoder`."""
    numeric, categorical, flagged, empty = {}, {}, [], []
    for name in roles.inputs:
        is_declared = name in roles.categorical
        if is_declared or not _is_numeric(table, name):
            cells = table.categories(name)
            categorical[name] = vocabulary(
                table, name, Cells(np.where(train, cells.codes, -1), cells.words), is_declared
            )
            continue
        values = table.numbers(name)[train]
        if np.isnan(values).all() and name not in roles.named:
            empty.append(name)
            continue
        numeric[name] = _centre_and_scale(table, name, values[~np.isnan(values)], to_gaps)
        if np.isnan(values).any():
            flagged.append(name)
    if empty:
        log.warning("Skipped as inputs, since they are empty in the training rows: %s.", listed(empty))
    if not numeric and not categorical:
        raise ValueError(f"{table} has no column left as an input. Add one, or set `image_column`.")
    log.info("Numeric inputs: %s. Categorical: %s.", listed(numeric), listed(categorical))
    return {"numeric": numeric, "categorical": categorical, "flagged": flagged}


def vocabulary(table: Table, name: str, cells: Cells, is_declared: bool) -> list[str]:
    """The distinct `cells`, in order: by value if all are whole numbers."""
    distinct = cells.distinct()
    if len(distinct) > MAX_CATEGORIES:
        raise ValueError(
            f"{table}, column {name!r}: {len(distinct):,} different values, and the limit is {MAX_CATEGORIES:,}. "
            "Group them, or list the column in `ignore`."
        )
    first: dict[str, str] = {}
    if not is_declared and (twins := {word for word in distinct if first.setdefault(word.lower(), word) != word}):
        problem = f"differs from another value only in letter case. Spell them alike, {_AS_CATEGORIES}"
        table.refuse(name, cells.where(twins.__contains__), problem)
    whole = all(re.fullmatch("-?[0-9]+", value) for value in distinct)
    return sorted(distinct, key=int if whole else str.casefold)


def _is_numeric(table: Table, name: str) -> bool:
    words = table.not_numbers(name)
    if not words.any():
        return True
    cells = table.text(name)
    half = (~cells.missing).sum() / 2
    if words.sum() <= half:
        table.refuse(name, words, f"is not a number. Correct it, list it in `missing_values`, {_AS_CATEGORIES}")
    if (quantities := cells.where(_QUANTITY.fullmatch)).sum() >= half:
        table.refuse(name, quantities, f"is a number with a unit. Remove the units, {_AS_CATEGORIES}")
    if len(cells.words) > max(50, half):
        problem = "is one of mostly different values, like names or dates. Leave it out of `inputs` with `ignore`,"
        table.refuse(name, ~cells.missing, f"{problem} {_AS_CATEGORIES}")
    return False


def _centre_and_scale(table: Table, name: str, values: np.ndarray, to_gaps: bool) -> list[float]:
    """By quantiles, which outliers do not move. For a normal column they give its mean and standard deviation."""
    if not len(values):
        raise ValueError(f"{table}, column {name!r}: no training row has a value. Leave it out of `inputs`.")
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
    scale = (high - low) / 3.29 if high > low else values.std() if np.ptp(values) else abs(centre) or 1.0
    if to_gaps and np.ptp(values):  # or the rare 1 in a column of zeros would be a huge input
        scale = max(scale, np.diff(np.unique(values)).min())
    if scale < 1e-6 * abs(centre) or not 1e-30 < scale < 1e30:
        raise ValueError(f"{table}, column {name!r}: float32 cannot tell its values apart. Shift or rescale them.")
    return [float(centre), float(scale)]
