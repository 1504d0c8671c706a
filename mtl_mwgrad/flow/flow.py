"""The method's state and how it changes, shared by sampling and training."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.weightings import Weighting


class Flow(nn.Module):
    """An estimator, a weight rule and their state. It works on copies, so the originals can be reused.

    Args:
        shape: (K, m, d).
        normalize: Rescale each objective's gradients to a common norm before they are weighed.
    """

    weights: Tensor  # (K,) or (m, K)
    scales: Tensor  # (K,), ones unless `normalize`
    squared_norms: Tensor  # (2, K): a decaying sum of the gradients' squared norms, and of their count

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
        self.num_objectives, self.num_particles, self.dim = shape
        self.estimator, self.weighting = deepcopy(estimator), deepcopy(weighting)
        self.temperature, self.normalize, self.seed = temperature, normalize, seed
        self.estimator.setup(self.dim, seed)
        self.register_buffer("weights", self._initial_weights().float())
        self.register_buffer("scales", torch.ones(self.num_objectives))
        self.register_buffer("squared_norms", torch.zeros(2, self.num_objectives))

    @property
    def mean_weights(self) -> Tensor:
        """A copy of the weights (K,), averaged over the particles under a per-particle rule."""
        return self.weights.reshape(-1, self.num_objectives).mean(0)

    @property
    def per_particle(self) -> bool:
        return self.weights.ndim == 2

    @property
    def adapts(self) -> bool:
        """Whether `update` changes anything."""
        return self.weighting.adaptive or self.normalize

    @property
    def needs_scores(self) -> bool:
        """Whether `update` looks at more than the velocities, which is all that a rule's default `gram` does."""
        return self.normalize or type(self.weighting).gram is not Weighting.gram

    def prepare(self) -> None:
        """Call once the dtype is final."""
        self.weighting.prepare()
        initial = self._initial_weights()
        # float64 gets an exact 1/K, and what never changes must not keep the values of another rule's checkpoint.
        if not self.weighting.adaptive or torch.equal(self.weights.cpu().float(), initial.float()):
            self.weights.copy_(initial.to(self.weights.dtype))
        if not self.normalize:
            self.scales.fill_(1)

    def resize(self, dim: int) -> None:
        """Start the estimator afresh if the particles have gained or lost coordinates."""
        if dim != self.dim:
            self.dim = dim
            self.estimator.setup(dim, self.seed)
            self.estimator.to(self.weights.device, self.weights.dtype)

    def interaction(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        """M and τ r at `points` (m, n)."""
        mixing, entropy = self.estimator(points, reduce)
        return Interaction(mixing, None if entropy is None else self.temperature * entropy)

    def step(self, field: Field, active: Tensor | None = None) -> Tensor:
        """Update the weights from `field`, and return the direction (m, d) to descend along."""
        weights = self.update(field, active)
        return (field.scaled(self.scales) if self.normalize else field).direction(weights)

    def update(self, field: Field | GramField, active: Tensor | None = None, memory: float = 0.0) -> Tensor:
        """Update the scales and the weights, and return the weights that this step's move takes.

        A field that overflowed changes nothing.

        Args:
            active: The objectives that compete for weight, by default all. A task without labels has a zero gradient,
                which every minimum-norm rule would reward with all of it.
            memory: The share of the earlier norms that the scales still remember.
        """
        before = self.weights.clone()
        if (active is not None and not len(active)) or not field.gram.isfinite().all():
            return before
        if self.normalize:
            self._update_scales(field.gradient_gram().diagonal(), memory)
            field = field.scaled(self.scales)
        if self.weighting.adaptive:
            self.weights.copy_(self._next_weights(field, active))
        return before if self.weighting.incremental else self.weights

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.dim)

    def set_extra_state(self, state: Tensor) -> None:
        self.resize(int(state))

    def _next_weights(self, field: Field | GramField, active: Tensor | None) -> Tensor:
        rule = self.weighting
        if active is None or len(active) == self.num_objectives:
            return rule(rule.gram(field), self.weights)
        weights = self.weights.clone()
        if not rule.incremental:
            weights.copy_(self._initial_weights().to(weights.dtype))
        share = weights[..., active].sum(-1, keepdim=True)
        within = weights[..., active] / share.clamp(min=torch.finfo(share.dtype).tiny)
        weights[..., active] = share * rule(rule.gram(field.among(active)), within)
        return weights

    def _update_scales(self, squares: Tensor, memory: float) -> None:
        """Scale the gradients to the geometric mean of their norms. A zero gradient keeps its last scale."""
        present = squares > 0
        remembered = memory * self.squared_norms + torch.stack([squares, torch.ones_like(squares)])
        self.squared_norms.copy_(torch.where(present, remembered, self.squared_norms))
        logs = (self.squared_norms[0] / self.squared_norms[1]).log() / 2
        known = self.squared_norms[1] > 0 if memory else present
        common = logs.masked_fill(~known, 0).sum() / known.sum()
        self.scales.copy_(torch.where(known, (common - logs).exp(), self.scales))

    def _initial_weights(self) -> Tensor:
        return self.weighting.initial(self.num_objectives, self.num_particles)
