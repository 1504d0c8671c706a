"""A check of the particles' spread that needs no knowledge of the true answer.

Under the density ∝ exp(-g/τ), the mean of (x - mean x) ∂g/∂x is τ along every axis (Stein's identity). For a Gaussian
with independent coordinates, that mean over τ is the particles' variance over the true variance.
"""

import math

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Estimator, KernelEstimator
from mtl_mwgrad.flow.langevin import Langevin

#: A ratio is far too small if it is below `SMALLEST_RATIO`, and also so many `STANDARD_ERRORS` below 1.
SMALLEST_RATIO = 0.5
STANDARD_ERRORS = 4
#: With fewer particles per dimension, the cloud's narrowest principal axis is narrow by chance.
PARTICLES_PER_PRINCIPAL_AXIS = 20


def stein_terms(particles: Tensor, gradients: Tensor) -> Tensor:
    """The terms (m, d) whose mean over the particles is the Stein ratio. `gradients` (m, d) are those of g/τ."""
    return (particles - particles.mean(0)) * gradients


def narrow_spread_warning(particles: Tensor, gradients: Tensor, estimator: Estimator) -> str | None:
    """What to tell the user if the particles (m, d) are far too close together along some axis."""
    m, dim = particles.shape
    particles = particles.cpu().double()
    gradients = gradients.cpu().double()
    views = {"coordinates": stein_terms(particles, gradients)}
    if m >= PARTICLES_PER_PRINCIPAL_AXIS * dim:  # a collapse along a diagonal hardly shows in the coordinates
        axes = torch.linalg.svd(particles - particles.mean(0), full_matrices=False).Vh.T
        views["principal axes"] = stein_terms(particles @ axes, gradients @ axes)
    for name, terms in views.items():
        ratios = terms.mean(0)
        errors = terms.std(0) / math.sqrt(m)
        if isinstance(estimator, Langevin):  # random draws that happen to lie close also understate their error
            errors = errors.clamp(min=math.sqrt(2 / m))
        narrow = (ratios < SMALLEST_RATIO) & (ratios + STANDARD_ERRORS * errors < 1)
        count = int(narrow.sum())
        if count:
            return (
                f"The particles' spread is far too small along {count} of {dim} {name}: the Stein ratio "
                f"is as low as {ratios[narrow].min():.2f}, and should be 1. {_cure(estimator, count < dim)}"
            )
    return None


def _cure(estimator: Estimator, some_axes_are_right: bool) -> str:
    if isinstance(estimator, Langevin):
        return "Take more steps, and leave step_size unset so that it adapts to the target."
    cure = "If more steps do not help, use estimator=Langevin()"
    if some_axes_are_right and isinstance(estimator, KernelEstimator) and not estimator.standardize:
        return f"{cure}, or {type(estimator).__name__}(standardize=True) if the coordinates differ in scale."
    return f"{cure}."
