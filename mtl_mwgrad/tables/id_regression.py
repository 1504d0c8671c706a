"""The ridge regression that gives each id its effect on a signal, such as a user's on the ratings.

Here a column of ids is given by its `codes`: for each row, the place of its id among the column's ids.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The passes over the columns in which each column's effects are fitted to what the others leave unexplained.
SWEEPS = 3
#: Effects are scaled to a spread of one, but those below this share of their signal's spread stay small.
SMALLEST_SPREAD = 0.1
#: A label counts as at most so many standard deviations from the mean.
LARGEST_LABEL = 5
#: The shrinkage of a column whose ids do not differ.
NO_EFFECT = 1e30


class Fit(NamedTuple):
    """How one column's effects on one signal came about.

    Args:
        mean: The signal's mean.
        deviation: Its standard deviation.
        labelled: The share of the rows that have the signal.
        shrinkage: Each id's effect is shrunk as if the id had so many more rows, all at the mean.
        spread: What the effects were divided by.
    """

    mean: float = 0.0
    deviation: float = 1.0
    labelled: float = 0.0
    shrinkage: float = NO_EFFECT
    spread: float = 1.0


class Features(NamedTuple):
    """For each column: one feature of all its ids, and how that came about."""

    values: list[np.ndarray]
    fits: list[Fit]


def id_features(
    codes: Sequence[np.ndarray], sizes: Sequence[int], signal: np.ndarray | None, used: np.ndarray
) -> Features:
    """Each id's standardised effect on the `signal`. Without a signal, the feature tells how often the id occurs.

    Args:
        codes: For each column, its codes.
        sizes: For each column, how many ids it has.
        signal: A number per row, with NaN where the label is missing.
        used: A mask of the rows to learn from.
    """
    if signal is not None:
        used = used & ~np.isnan(signal)
    codes = [of_column[used] for of_column in codes]
    counts = [np.bincount(of_column, minlength=size) for of_column, size in zip(codes, sizes, strict=True)]
    if not used.any():
        return Features(counts, [Fit()] * len(counts))  # All counts are zero.
    if signal is None:
        return Features([_standardised_counts(of_column) for of_column in counts], [])

    labels = signal[used].astype(np.float64)
    mean = labels.mean()
    deviation = labels.std() or 1
    effects, shrinkages = _backfitted(codes, counts, (labels - mean) / deviation)
    features = Features([], [])
    for column_effects, column_counts, shrinkage in zip(effects, counts, shrinkages, strict=True):
        spread = max(_spread(column_effects, column_counts), SMALLEST_SPREAD)
        features.values.append(column_effects / spread)
        features.fits.append(Fit(mean, deviation, used.mean(), shrinkage, spread))
    return features


def variances(counts: np.ndarray, sums: np.ndarray, squares: float) -> tuple[float, float]:
    """The variance within groups and that between them, by the analysis of variance.

    Args:
        counts: The number of rows in each group.
        sums: The sum of each group's centred values.
        squares: The sum of the squares of all centred values.
    """
    rows = counts.sum()
    groups = np.count_nonzero(counts)
    if not 1 < groups < rows:
        return 1.0, 0.0
    explained = (sums**2 / counts.clip(min=1)).sum()
    within = max((squares - explained) / (rows - groups), 1e-6)
    between = max((explained - (groups - 1) * within) / (rows - (counts**2).sum() / rows), 0.0)
    return within, between


def _backfitted(
    codes: Sequence[np.ndarray], counts: Sequence[np.ndarray], signal: np.ndarray
) -> tuple[list[np.ndarray], list[float]]:
    """Each column's effects and shrinkage. A rare id is shrunk as far as the ratio of the `variances` suggests."""
    residuals = signal.clip(-LARGEST_LABEL, LARGEST_LABEL)
    effects = [np.zeros(len(of_column)) for of_column in counts]
    shrinkages = [NO_EFFECT] * len(codes)
    for _ in range(SWEEPS if len(codes) > 1 else 1):
        for column in range(len(codes)):
            residuals += effects[column][codes[column]]
            residuals -= residuals.mean()
            sums = np.bincount(codes[column], residuals, len(counts[column]))
            within, between = variances(counts[column], sums, residuals @ residuals)
            effects[column] = sums * between / (counts[column] * between + within)
            shrinkages[column] = within / between if between else NO_EFFECT
            residuals -= effects[column][codes[column]]
    return effects, shrinkages


def _standardised_counts(counts: np.ndarray) -> np.ndarray:
    logarithms = np.log1p(counts)
    centred = logarithms - counts @ logarithms / counts.sum()
    return centred / max(_spread(centred, counts), 1.0)


def _spread(values: np.ndarray, counts: np.ndarray) -> float:
    """The root mean square over the rows, of which each value has its count."""
    return float((counts @ values**2 / counts.sum()) ** 0.5)
