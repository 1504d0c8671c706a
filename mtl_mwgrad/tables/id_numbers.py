"""Telling whole numbers that name things, such as members, from whole numbers that measure something, such as ages.

The name of a column may not say which it is. But the target changes smoothly with an age, while it jumps from one
member's number to the next.
"""

import numpy as np

from mtl_mwgrad.tables.columns.id import recur
from mtl_mwgrad.tables.id_regression import variances

#: The signals of neighbouring values must differ by this share of what those of any two values do.
ROUGHNESS = 0.5
#: They must also differ by so many standard errors more than noise would make them.
CERTAINTY = 6
#: A network learns fewer values than this one by one, so they gain nothing as ids.
FEWEST_VALUES = 20
#: In fewer rows than this, a few runs of alike rows would pass for ids.
FEWEST_ROWS = 500


def may_be_ids(values: np.ndarray, train: np.ndarray, share: float) -> bool:
    """Whether the values are whole, recur, and recur in the held-out rows too, as a count of days may not.

    `train` is a mask over the values, which are a sample of this `share` of the table's rows.
    """
    is_known = ~np.isnan(values)
    trained = values[train & is_known]
    held_out = values[~train & is_known]
    if (trained % 1).any() or not recur(trained, share):
        return False
    is_outside = (held_out < trained.min()) | (held_out > trained.max())
    return bool(is_outside.sum() <= len(held_out) / 2)


def jumps_between_values(values: np.ndarray, signal: np.ndarray) -> bool:
    """Whether equal values have alike signals, while the next value's is no more alike than any other's."""
    is_known = ~np.isnan(values) & ~np.isnan(signal)
    _, codes, counts = np.unique(values[is_known], return_inverse=True, return_counts=True)
    recurring_values = (counts - 1).clip(max=10).sum() / 10  # A value with few rows counts as a fraction.
    if len(codes) < FEWEST_ROWS or recurring_values <= FEWEST_VALUES:
        return False
    centred = signal[is_known].astype(np.float64) - signal[is_known].mean()
    sums = np.bincount(codes, centred)
    within, between = variances(counts, sums, centred @ centred)

    # Each squared step between neighbours' means is scaled so that noise alone would make it `within` on average.
    noise = 1 / counts[1:] + 1 / counts[:-1]
    steps = np.diff(sums / counts) ** 2 / noise
    standard_error = (3 / len(counts) + 2 / (len(codes) - len(counts))) ** 0.5
    mean_step = np.minimum(steps / within, 9).mean()  # The cap keeps a few outliers from deciding.
    is_certain = mean_step > 1 + CERTAINTY * standard_error
    between_neighbours = (steps - within).sum() / (2 / noise).sum()
    return bool(is_certain and between and between_neighbours > ROUGHNESS * between)
