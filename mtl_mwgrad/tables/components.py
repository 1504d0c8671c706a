"""Principal components of a table's numbers.

Where columns nearly repeat each other, as in spectra, what tells the rows apart is too faint for a network to find,
unless it is given at the same scale as the rest.
"""

import math

import torch
from torch import Tensor

from mtl_mwgrad.tables.columns.column import Array

#: The components are found on at most so many cells.
MOST_CELLS = 4_000_000
#: A component is faint if its spread is below this share of the columns' mean spread.
FAINT = 0.1
#: The faint components matter if they divide some target's error by at least this.
GAIN = 1.2
#: Only the first so many targets have a say in the number of components.
MOST_TARGETS = 16


def projection(scaled: Tensor, count: int) -> Array:
    """(numbers + 1, count): the weights from `scaled` numbers to components with a spread of one, then the offsets."""
    rows = scaled.double()
    _, lengths, directions = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    rank = int((lengths > 1e-6 * lengths[:1]).sum())
    if count > rank:
        raise ValueError(f"`components` is {count}, and the table's numbers have {rank}. Ask for at most that many.")
    # A direction's sign is arbitrary. Making its largest entry positive gives the same on every machine.
    signs = directions.gather(1, directions.abs().argmax(1, keepdim=True)).sign()
    weights = (signs * directions / lengths[:, None])[:count].T * len(rows) ** 0.5
    offsets = -rows.mean(0, keepdim=True) @ weights
    return Array(torch.cat([weights, offsets]).numpy())


def best_count(scaled: Tensor, targets: Tensor) -> int:
    """The number of components from which a linear model predicts the `targets` (B, T) best.

    It is 0 unless faint components matter, since the network finds the strong ones by itself.
    """
    width = scaled.shape[1]
    if width < 2:
        return 0
    rows = some(scaled, width).double()
    targets = some(targets[:, :MOST_TARGETS], width).double()
    scores, lengths, _ = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    strong = int((lengths > FAINT * (lengths.square().sum() / width).sqrt()).sum())
    usable = min(int((lengths > 2e-6 * lengths[0]).sum()), len(rows) // 4)
    if not 0 < strong < usable:
        return 0

    errors = _log_errors(scores[:, :usable], targets)
    gains = errors[:strong].amin(0) - errors.amin(0)
    if gains.max() < math.log(GAIN):
        return 0
    losses = errors.mean(1)
    is_about_the_best = losses <= losses.min() + 0.5 * len(rows) ** -0.5
    return 1 + int(is_about_the_best.nonzero()[0])


def some(rows: Tensor, width: int) -> Tensor:
    """Evenly spaced `rows` that hold at most `MOST_CELLS` numbers, if each row stands for `width` of them."""
    return rows[:: len(rows) * width // MOST_CELLS + 1]


def _log_errors(scores: Tensor, targets: Tensor) -> Tensor:
    """(components, T): the logarithm of a linear model's leave-one-out error with the first 1, 2, … components.

    The columns of `scores` (B, components) are orthonormal, so each one is fitted to what the earlier ones have left.
    """
    residuals = (targets - targets.nanmean(0)).nan_to_num(0)
    leverage = torch.full_like(scores[:, 0], 1 / len(scores))
    errors = []
    for score in scores.T:
        residuals = residuals - score.outer(score @ residuals)
        leverage = leverage + score.square()
        left_out = residuals / (1 - leverage)[:, None]
        errors.append(left_out.abs().mean(0).clamp(min=1e-12).log())
    return torch.stack(errors)
