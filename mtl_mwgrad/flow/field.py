"""The velocities of all objectives at all particles, and their inner products."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Field:
    """v[k, i] = Σ_j M_ij s[k, j] + τ r_i, kept in parts because some weight rules read the gradients alone."""

    gradients: Tensor  # s (K, m, d)
    mixing: Tensor | None = None  # M (m, m); None is the identity
    entropy: Tensor | None = None  # τ r (m, d); None is zero
    common: "Field | None" = None  # the coordinates that all particles share, as a field of one particle
    heads: "Field | None" = None  # the last coordinates, each of which one objective moves alone, as a field of one

    @cached_property
    def velocities(self) -> Tensor:
        """(K, m, d)."""
        mixed = self._mix(self.gradients)
        return mixed if self.entropy is None else mixed + self.entropy

    @cached_property
    def gram(self) -> Tensor:
        """G_kl = (1/m) Σ_i v[k, i]·v[l, i], of shape (K, K)."""
        return self._with_common(_mean_products(self.velocities, self.velocities))

    def rkhs_gram(self) -> Tensor:
        """The Gram of SVGD's velocities in the kernel's own space, less a constant (MT-SGD's U)."""
        gram = _mean_products(self.gradients, self._mix(self.gradients))
        if self.entropy is not None:
            cross = _mean_products(self.gradients, self.entropy[None])
            gram = gram + cross + cross.T
        return self._with_common((gram + gram.T) / 2)

    def gradient_gram(self) -> Tensor:
        """The Gram (K, K) of the gradients alone."""
        gram = _mean_products(self.gradients, self.gradients)
        return gram if self.common is None else gram + self.common.gradient_gram()

    def particle_grams(self) -> Tensor:
        """The Gram of the gradients at each particle, of shape (m, K, K)."""
        return torch.einsum("kid,lid->ikl", self.gradients, self.gradients)

    def direction(self, weights: Tensor) -> Tensor:
        """Σ_k w_k v[k, i], of shape (m, d). Per-particle `weights` (m, K) apply before the mixing."""
        mixed = self._mix(weighted_sum(weights, self.gradients))
        total = weights.sum(-1, keepdim=True)
        direction = mixed if self.entropy is None else mixed + total * self.entropy
        if self.heads is None:
            return direction
        unweighted = self._mix(self.heads.gradients[0])
        if self.heads.entropy is not None:
            unweighted = unweighted + total * self.heads.entropy
        return torch.cat([direction, unweighted], 1)

    def with_heads(self, count: int) -> "Field":
        """Set the last `count` coordinates apart. They follow their objective unweighted, and no Gram sees them."""
        if not count:
            return self
        sizes = [self.gradients.shape[2] - count, count]
        shared, of_heads = self.gradients.split(sizes, 2)
        entropy, entropy_of_heads = (None, None) if self.entropy is None else self.entropy.split(sizes, 1)
        heads = Field(of_heads.sum(0, keepdim=True), entropy=entropy_of_heads)
        return replace(self, gradients=shared.contiguous(), entropy=entropy, heads=heads)

    def scaled(self, scales: Tensor) -> "Field":
        common = None if self.common is None else self.common.scaled(scales)
        return replace(self, gradients=self.gradients * scales[:, None, None], common=common)

    def among(self, objectives: Tensor) -> "Field":
        common = None if self.common is None else self.common.among(objectives)
        return replace(self, gradients=self.gradients[objectives], common=common)

    def __add__(self, other: "Field") -> "Field":
        """Part by part, for two fields that have the same parts."""
        return Field(
            gradients=self.gradients + other.gradients,
            mixing=None if self.mixing is None or other.mixing is None else self.mixing + other.mixing,
            entropy=None if self.entropy is None or other.entropy is None else self.entropy + other.entropy,
            common=None if self.common is None or other.common is None else self.common + other.common,
            heads=None if self.heads is None or other.heads is None else self.heads + other.heads,
        )

    def _with_common(self, gram: Tensor) -> Tensor:
        return gram if self.common is None else gram + self.common.gram

    def _mix(self, gradients: Tensor) -> Tensor:
        if self.mixing is None:
            return gradients
        # Unlike `@`, this does not repeat M for each objective.
        return torch.tensordot(self.mixing, gradients, ([1], [-2])).movedim(0, -2)


@dataclass(frozen=True)
class GramField:
    """A field without mixing or entropy, known only by its inner products. They give the weights, but no direction."""

    grams: Tensor  # (m, K, K) per particle, or their mean (1, K, K)

    @cached_property
    def gram(self) -> Tensor:
        return self.grams.mean(0)

    def gradient_gram(self) -> Tensor:
        return self.gram

    def particle_grams(self) -> Tensor:
        return self.grams

    def scaled(self, scales: Tensor) -> "GramField":
        return GramField(self.grams * scales[:, None] * scales)

    def among(self, objectives: Tensor) -> "GramField":
        return GramField(self.grams.index_select(1, objectives).index_select(2, objectives))


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """Σ_k w_k values[k] for `values` (K, m, d) and `weights` (K,) or (m, K)."""
    if weights.ndim == 1:
        return torch.tensordot(weights, values, dims=1)
    return torch.einsum("ik,kid->id", weights, values)


def _mean_products(left: Tensor, right: Tensor) -> Tensor:
    return left.flatten(1) @ right.flatten(1).T / left.shape[1]
