"""One step of the method, shared by sampling and training."""

from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.weightings import Weighting


class Flow(nn.Module):
    """An estimator, a weight rule and their state. It works on copies, so the originals can be reused.

    Args:
        shape: (K, m, d).
        normalize: Rescale each objective's scores to a common norm before they are weighed.
    """

    weights: Tensor  # (K,) or (m, K)
    scales: Tensor  # (K,), ones unless `normalize`

    def __init__(
        self,
        estimator: Estimator,
        weighting: Weighting,
        shape: tuple[int, int, int],
        temperature: float = 1.0,
        normalize: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(estimator, Estimator):
            raise TypeError(f"estimator must be an Estimator such as Blob(), not {estimator!r}.")
        if not isinstance(weighting, Weighting):
            raise TypeError(f"weighting must be a Weighting such as ProjectedGradient(), not {weighting!r}.")
        require_positive(temperature=temperature, or_zero=True)
        self.num_objectives, self.num_particles, dim = shape
        self.estimator, self.weighting = deepcopy(estimator), deepcopy(weighting)
        self.temperature, self.normalize = temperature, normalize
        self.estimator.setup(dim, seed)
        self.register_buffer("weights", self._initial_weights().float())
        self.register_buffer("scales", torch.ones(self.num_objectives))

    @property
    def mean_weights(self) -> Tensor:
        """A copy of the weights (K,), averaged over the particles under a per-particle rule."""
        return self.weights.reshape(-1, self.num_objectives).mean(0)

    @property
    def needs_scores(self) -> bool:
        """Whether `step` looks at more than the velocities, which is all that a rule's default `gram` does."""
        return self.normalize or type(self.weighting).gram is not Weighting.gram

    def prepare(self) -> None:
        """Call once the dtype is final."""
        self.weighting.prepare()
        initial = self._initial_weights()
        if torch.equal(self.weights.cpu().float(), initial.float()):
            self.weights.copy_(initial.to(self.weights.dtype))  # float64 gets an exact 1/K

    def interaction(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        """M and τ r at `points` (m, n)."""
        mixing, entropy = self.estimator(points, reduce)
        return Interaction(mixing, None if entropy is None else self.temperature * entropy)

    def step(self, field: Field, active: list[int] | None = None) -> Tensor:
        """Update the weights from `field`, and return the direction (m, d) to descend along.

        Only the `active` objectives compete for weight: a task without labels has a zero score, which every
        minimum-norm rule would reward with all of it. A field that overflowed changes nothing.
        """
        active = list(range(self.num_objectives)) if active is None else active
        if not active or not field.gram.isfinite().all():
            return field.direction(self.weights)
        if self.normalize:
            field = self._normalized(field)
        before = self.weights.clone()
        if self.weighting.adaptive:
            self.weights.copy_(self._next_weights(field, active))
        return field.direction(before if self.weighting.incremental else self.weights)

    def _next_weights(self, field: Field, active: list[int]) -> Tensor:
        rule = self.weighting
        if len(active) == self.num_objectives:
            return rule(rule.gram(field), self.weights)
        weights = self.weights.clone() if rule.incremental else self._initial_weights().to(self.weights)
        share = weights[..., active].sum(-1, keepdim=True)
        within = weights[..., active] / share.clamp(min=torch.finfo(share.dtype).tiny)
        weights[..., active] = share * rule(rule.gram(replace(field, scores=field.scores[active])), within)
        return weights

    def _normalized(self, field: Field) -> Field:
        """Scale the scores to the geometric mean of their norms. A zero score keeps its last scale."""
        norms = field.scores.flatten(1).norm(dim=1)
        common = torch.where(norms > 0, norms.log(), torch.nan).nanmean().exp()
        self.scales.copy_(torch.where(norms > 0, common / norms, self.scales))
        return replace(field, scores=field.scores * self.scales[:, None, None])

    def _initial_weights(self) -> Tensor:
        return self.weighting.initial(self.num_objectives, self.num_particles)
