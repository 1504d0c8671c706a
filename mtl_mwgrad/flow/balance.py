"""The method's state: how the objectives are weighed against each other."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: The common norm is at least this, or else a tenth of the largest. Otherwise one objective that has converged, or
#: whose loss is in a tiny unit, would take the others down with it until only the entropy term moved the particles.
SMALLEST_COMMON_NORM = 0.03


class Balance(NamedTuple):
    """A move follows Σ_k w_k c_k s[k], with the weights w and the scales c."""

    weights: Tensor  # w (K,), or (m, K) under a rule that weighs each particle by itself
    scales: Tensor  # c (K,), which bring the gradients to a common norm; ones without normalisation
    squared_norms: Tensor  # (2, K): a decaying sum of the gradients' squared norms, and of their count

    @property
    def is_measured(self) -> Tensor:
        """Which objectives (K,) have had a gradient at some update, so that their scale is known."""
        return (self.squared_norms[1] > 0) | (self.scales != 1)

    def rescaled(self, squares: Tensor, memory: float) -> "Balance":
        """With scales that bring the gradients to the geometric mean of their smoothed norms.

        Args:
            squares: The gradients' squared norms (K,). An objective with a zero keeps its last norm.
            memory: The share of the earlier norms that is remembered.
        """
        has_gradient = squares > 0
        remembered = memory * self.squared_norms + torch.stack([squares, torch.ones_like(squares)])
        squared_norms = torch.where(has_gradient, remembered, self.squared_norms)
        sums, counts = squared_norms
        is_known = counts > 0

        log_norms = (sums / counts).log() / 2
        log_common = log_norms.masked_fill(~is_known, 0).sum() / is_known.sum()
        log_tenth_of_largest = log_norms.masked_fill(~is_known, -torch.inf).max() - math.log(10)
        log_common = log_common.maximum(log_tenth_of_largest.clamp(max=math.log(SMALLEST_COMMON_NORM)))
        scales = torch.where(is_known, (log_common - log_norms).exp(), self.scales)
        return Balance(self.weights, scales, squared_norms)
