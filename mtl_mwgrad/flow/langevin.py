"""The estimator that keeps the particles apart with noise in place of a kernel."""

from torch import Tensor

from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.kernel import Reduce, standardized


class Langevin(Estimator):
    """Langevin dynamics on the weighted energy: x_i ← x_i - α Σ_k w_k s[k, i] + √(2ατ) ξ_i, with ξ_i ~ N(0, I).

    Unlike a kernel, the noise gives the right spread in any number of dimensions. It serves `sample` only, with
    targets given by energies and weights that all particles share.

    The move needs no entropy term, but the Gram does. It gets that of the diagonal Gaussian fitted to the
    particles, r_i = (mean - x_i) / variance.
    """

    def forward(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        z, scale = standardized(points)
        return Interaction(entropy=-z / scale)
