"""The velocities of all objectives at all particles, and their inner products."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Field:
    """v[k, i] = Σ_j M_ij s[k, j] + τ r_i, kept in parts because some weight rules read the scores alone."""

    scores: Tensor  # s (K, m, d)
    mixing: Tensor | None = None  # M (m, m); None is the identity
    entropy: Tensor | None = None  # τ r (m, d); None is zero

    @cached_property
    def velocities(self) -> Tensor:
        """(K, m, d)."""
        mixed = self._mix(self.scores)
        return mixed if self.entropy is None else mixed + self.entropy

    @cached_property
    def gram(self) -> Tensor:
        """G_kl = (1/m) Σ_i v[k, i]·v[l, i], of shape (K, K)."""
        return _mean_products(self.velocities, self.velocities)

    def rkhs_gram(self) -> Tensor:
        """The Gram of SVGD's velocities in the kernel's own space, less a constant (MT-SGD's U)."""
        gram = _mean_products(self.scores, self._mix(self.scores))
        if self.entropy is not None:
            cross = _mean_products(self.scores, self.entropy[None])
            gram = gram + cross + cross.T
        return (gram + gram.T) / 2

    def particle_grams(self) -> Tensor:
        """Each particle's Gram of its own scores, of shape (m, K, K)."""
        return torch.einsum("kid,lid->ikl", self.scores, self.scores)

    def direction(self, weights: Tensor) -> Tensor:
        """Σ_k w_k v[k, i], of shape (m, d). Per-particle `weights` (m, K) apply before the mixing."""
        mixed = self._mix(weighted_sum(weights, self.scores))
        return mixed if self.entropy is None else mixed + weights.sum(-1, keepdim=True) * self.entropy

    def _mix(self, scores: Tensor) -> Tensor:
        # Unlike `@`, this does not repeat M for each objective.
        return scores if self.mixing is None else torch.tensordot(self.mixing, scores, ([1], [-2])).movedim(0, -2)


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """Σ_k w_k values[k] for `values` (K, m, d) and `weights` (K,) or (m, K)."""
    if weights.ndim == 1:
        return torch.tensordot(weights, values, dims=1)
    return torch.einsum("ik,kid->id", weights, values)


def _mean_products(left: Tensor, right: Tensor) -> Tensor:
    return left.flatten(1) @ right.flatten(1).T / left.shape[1]
