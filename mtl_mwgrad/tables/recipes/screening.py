"""Finds the few useful inputs of a wide table, which a network with few rows cannot tell from the useless ones.

It boosts an additive model one input at a time (Bühlmann and Yu, 2003), and credits each input with the variance that
it explained. An input that matters only together with another is not found, so no input is silenced altogether.
"""

import math

import torch
from torch import Tensor

ROUNDS = 60
LEARNING_RATE = 0.3
#: Beside its straight line, each input has this many cosines of its rank, with which it can bend.
COSINES = 3
#: The scale of an input that explained nothing. The mean square of all scales is one.
SMALLEST_SCALE = 0.1
#: The screening looks at a sample of a larger table, which keeps it to about a second.
MOST_ROWS = 4000
MOST_CELLS = 2_000_000
MOST_TARGETS = 16


def input_scales(features: Tensor, targets: Tensor) -> Tensor:
    """A factor (F,) for each of the `features` (B, F), from `targets` (B, T) that are NaN where missing."""
    generator = torch.Generator().manual_seed(0)
    most_rows = min(MOST_ROWS, max(MOST_CELLS // features.shape[1], 500))
    rows = torch.randperm(len(features), generator=generator)[:most_rows]
    columns = torch.randperm(targets.shape[1], generator=generator)[:MOST_TARGETS]
    explained = _explained_variance(_curves(features[rows].float()), targets[rows][:, columns].double())
    if not explained.any():
        return torch.ones_like(explained)
    return (explained / explained.mean() * (1 - SMALLEST_SCALE**2) + SMALLEST_SCALE**2).sqrt()


def effective_count(scales: Tensor) -> float:
    """Roughly how many inputs carry the signal. It is n if n inputs have equal scales and all others have none."""
    return float(scales.square().sum().square() / scales.pow(4).sum())


def _curves(features: Tensor) -> Tensor:
    """Orthonormal functions of each of the `features` (B, F), as (F, curves, B).

    An input with few distinct values has fewer independent curves, and its other curves are zero.
    """
    values = features.T.contiguous()
    ordered = values.sort().values
    below = torch.searchsorted(ordered, values)
    not_above = torch.searchsorted(ordered, values, right=True)
    ranks = (below + not_above) / (2 * len(features))  # from 0 to 1, and the same for equal values
    cosines = [(math.pi * k * ranks).cos() for k in range(1, COSINES + 1)]
    curves = torch.stack([values, *cosines], 2)
    basis, lengths, _ = torch.linalg.svd(curves - curves.mean(1, keepdim=True), full_matrices=False)
    is_independent = lengths > 1e-3 * len(features) ** 0.5
    return (basis * is_independent[:, None]).mT.contiguous()


def _explained_variance(curves: Tensor, targets: Tensor) -> Tensor:
    """The variance (F,) that each input explains, summed over the standardised `targets` (B, T)."""
    is_known = ~targets.isnan()
    centred = targets - targets.nanmean(0)
    residuals = (centred / centred.square().nanmean(0).sqrt()).nan_to_num(0).float()
    degrees_of_freedom = curves.any(2).sum(1, keepdim=True)
    explained = torch.zeros(len(curves), targets.shape[1])
    each_target = torch.arange(targets.shape[1])
    for _ in range(ROUNDS):
        coefficients = curves @ residuals  # (F, curves, T)
        noise = residuals.square().sum(0) / is_known.sum(0).clamp(min=1)
        # Mallows' penalty, without which an input with more curves would win by chance.
        gains, best = (coefficients.square().sum(1) - 2 * degrees_of_freedom * noise).max(0)
        explained[best, each_target] += gains.clamp(min=0)
        fitted = torch.einsum("tk,tkb->bt", coefficients[best, :, each_target], curves[best])
        residuals -= LEARNING_RATE * fitted * is_known * (gains > 0)
    return explained.sum(1)
