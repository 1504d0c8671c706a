"""Principal components of a table's numbers. Where columns nearly repeat each other, as in spectra, what tells the
rows apart is too faint for a network to find, unless it is given at the same scale as the rest.
"""

import math

import torch
from torch import Tensor

from mtl_mwgrad.tables.columns.column import Array

#: The components are found on at most so many cells.
MOST_CELLS = 4_000_000
#: A component is faint below this share of the columns' mean spread. Faint ones matter if they cut an error by `GAIN`.
FAINT, GAIN, MOST_TARGETS = 0.1, 1.2, 16


def projection(scaled: Tensor, count: int) -> Array:
    """(numbers + 1, count): from `scaled` numbers to components with a spread of one. The last row is added."""
    rows = scaled.double()
    _, lengths, directions = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    if count > (most := int((lengths > 1e-6 * lengths[:1]).sum())):
        raise ValueError(f"`components` is {count}, and the table's numbers have {most}. Ask for at most that many.")
    signs = directions.gather(1, directions.abs().argmax(1, keepdim=True)).sign()  # the same on every machine
    weights = (signs * directions / lengths[:, None])[:count].T * len(rows) ** 0.5
    return Array(torch.cat([weights, -rows.mean(0, keepdim=True) @ weights]).numpy())


def best_count(scaled: Tensor, targets: Tensor) -> int:
    """With which a linear model predicts left-out `targets` (B, T) best. It is 0 unless faint components matter."""
    if scaled.shape[1] < 2:
        return 0
    rows, targets = (some(part, scaled.shape[1]).double() for part in (scaled, targets[:, :MOST_TARGETS]))
    scores, lengths, _ = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    strong = int((lengths > FAINT * (lengths.square().sum() / rows.shape[1]).sqrt()).sum())
    if not 0 < strong < (usable := min(int((lengths > 2e-6 * lengths[0]).sum()), len(rows) // 4)):
        return 0
    residuals, leverage, errors = (targets - targets.nanmean(0)).nan_to_num(0), 1 / len(rows), []
    for score in scores.T[:usable]:
        residuals, leverage = residuals - score.outer(score @ residuals), leverage + score.square()
        errors.append((residuals / (1 - leverage)[:, None]).abs().mean(0).clamp(min=1e-12).log())
    each, losses = torch.stack(errors), torch.stack(errors).mean(1)
    if (each[:strong].amin(0) - each.amin(0)).max() < math.log(GAIN):
        return 0
    return 1 + int((losses <= losses.min() + 0.5 * len(rows) ** -0.5).nonzero()[0])  # the fewest that do about as well


def some(rows: Tensor, width: int) -> Tensor:
    """As many of the `rows` as are enough, if each stands for so many numbers."""
    return rows[:: len(rows) * width // MOST_CELLS + 1]
