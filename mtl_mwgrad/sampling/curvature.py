"""Langevin's default step: a preconditioner and a step length, measured from the moves that the particles make."""

import math

import torch
from torch import Tensor

from mtl_mwgrad.flow.field import weighted_sum
from mtl_mwgrad.flow.simplex import widest_float

#: The preconditioner is a d×d matrix, and fitting it takes O(d³) time.
LARGEST_DIM = 2048
#: The step in whitened coordinates, where the curvature is about 1. A step of 2 would be unstable.
WHITENED_STEP = 0.25
#: One fit lengthens the step in any direction by this factor at most, because a flat stretch may end in a wall.
LARGEST_GROWTH = 10
#: The fewest moves between two fits.
SHORTEST_WINDOW = 5
#: The fewest moves before the first fit.
FIRST_WINDOW = 15


class Curvature:
    """Coordinates z, with x = z @ `basis`, in which the weighted energy curves about equally in all directions.

    Each move Δx changes the gradient by Δg ≈ H Δx, so the Hessian H is measured without any extra call of an energy.
    For a Gaussian the fit is exact, wherever the particles are.

    Args:
        particles: The start (m, d).
        gradients: Each objective's gradient there (K, m, d).
    """

    def __init__(self, particles: Tensor, gradients: Tensor) -> None:
        m, dim = particles.shape
        self.dtype = widest_float(particles.device)
        self.basis = torch.eye(dim, dtype=self.dtype, device=particles.device)
        self._inverse = self.basis.clone()
        # The first move only probes the target, so it is short on any scale. Later ones may each be twice as long.
        self.step_size = 0.01 / max(gradients.to(self.dtype).square().mean().item(), 1e4)
        self._longest_step = math.inf
        self._last_particles = particles.clone()
        self._last_gradients = gradients
        self._moments = self.basis.new_zeros(2, dim, dim)  # Σ Δz Δzᵀ and Σ Δg Δgᵀ since the last fit
        self._shortest_window = max(SHORTEST_WINDOW, math.ceil(2 * dim / m))  # enough moves to span the space
        self._moves = 0
        self._next_fit = max(FIRST_WINDOW, self._shortest_window)

    def observe(self, particles: Tensor, gradients: Tensor, weights: Tensor) -> None:
        """Learn from the move that led to `particles`. The curvature is that of the energy under `weights` (K,)."""
        moves = (particles - self._last_particles).to(self.dtype) @ self._inverse
        changes = weighted_sum(weights, gradients - self._last_gradients).to(self.dtype) @ self.basis.T
        self._last_particles = particles.clone()
        self._last_gradients = gradients
        self._moves += 1
        self.step_size = min(2 * self.step_size, self._longest_step)
        lengths = moves.norm(dim=1)
        typical = lengths.mean()
        if not typical:  # the particles are at rest, or the step is still too short for their dtype
            return
        # The particle on the sharpest curve limits the step. A very short move across a kink would overstate it.
        sharpest = (changes.norm(dim=1) / lengths.clamp(min=typical)).max().item()
        if sharpest * self.step_size > 1:
            self.step_size = 1 / sharpest
        pairs = torch.stack([moves, changes]) / typical
        self._moments += pairs.mT @ pairs
        if self._moves >= self._next_fit:
            self._fit()

    def _fit(self) -> None:
        """Whiten by the symmetric P that solves P (Σ Δg Δgᵀ) P = Σ Δz Δzᵀ, which is H⁻¹ for a Gaussian."""
        moves, changes = self._moments.cpu().double()
        values, vectors = torch.linalg.eigh(moves)
        root = vectors * _floored(values).sqrt()
        values, vectors = torch.linalg.eigh(root.T @ changes @ root)
        factor = root @ vectors * _floored(values) ** -0.25  # P = factor factorᵀ
        axes, scales, _ = torch.linalg.svd(factor)
        scales = scales.clamp(max=math.sqrt(LARGEST_GROWTH * self.step_size / WHITENED_STEP))
        # A symmetric change of basis does not rotate the noise that the move carries over from its last step.
        self.basis = (axes * scales @ axes.T).to(self.basis) @ self.basis
        self._inverse = self._inverse @ (axes / scales @ axes.T).to(self.basis)
        self.step_size = WHITENED_STEP
        self._longest_step = WHITENED_STEP
        self._moments.zero_()
        # The windows lengthen, so that the preconditioner depends less and less on where the particles are now.
        self._next_fit = self._moves + max(self._shortest_window, self._moves // 10)


def _floored(eigenvalues: Tensor) -> Tensor:
    """The eigenvalues, with those that are only rounding noise raised to a small positive number."""
    return eigenvalues.clamp(min=max(1e-12 * eigenvalues.max().item(), 1e-100))
