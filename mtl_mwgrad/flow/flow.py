"""The method's state and how it changes, shared by sampling and training."""

import math
from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.priorities import mixing_refused, prioritised
from mtl_mwgrad.flow.weightings import Weighting

#: The common norm is at least this, or else a tenth of the largest. Otherwise one objective that has converged, or
#: whose loss is in a tiny unit, would take the others down with it until only the entropy term moved the particles.
SMALLEST_COMMON_NORM = 0.03


class Flow(nn.Module):
    """An estimator, a weight rule and their state. It works on copies, so the originals can be reused.

    Args:
        shape: (K, m, d).
        normalize: Rescale each objective's gradients to a common norm before they are weighed. None does so
            if the rule reads the gradients.
        priorities: One per objective, or a row of those per particle. They multiply the rule's weights in each move.
    """

    weights: Tensor  # (K,) or (m, K), as the rule chose them
    priorities: Tensor | None  # (K,) or (m, K), with a largest of 1 in each row
    scales: Tensor  # (K,), ones unless `normalize`
    squared_norms: Tensor  # (2, K): a decaying sum of the gradients' squared norms, and of their count

    def __init__(
        self,
        estimator: Estimator,
        weighting: Weighting,
        shape: tuple[int, int, int],
        temperature: float = 1.0,
        normalize: bool | None = False,
        seed: int = 0,
        priorities: Sequence[float] | Sequence[Sequence[float]] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(estimator, Estimator):
            raise TypeError(f"estimator must be an Estimator such as Blob(), not {estimator!r}.")
        if not isinstance(weighting, Weighting):
            raise TypeError(f"weighting must be a Weighting such as ProjectedGradient(), not {weighting!r}.")
        require_positive(temperature=temperature, or_zero=True)
        self.num_objectives, self.num_particles, self.dim = shape
        self.estimator, self.weighting = deepcopy(estimator), deepcopy(weighting)
        self.temperature = temperature
        self.normalize = weighting.adaptive if normalize is None else normalize
        self.seed = seed
        self.estimator.setup(self.dim, seed)
        self.register_buffer("weights", self._initial_weights().float())
        self.register_buffer("scales", torch.ones(self.num_objectives))
        self.register_buffer("squared_norms", torch.zeros(2, self.num_objectives))
        relative = None
        if priorities is not None:
            relative = torch.tensor(priorities, dtype=torch.float64)
            relative = relative / relative.amax(-1, keepdim=True)
            if not ((relative * self.weights).sum(-1) > 0).all():
                raise ValueError(
                    "No task has both a priority and a weight above 0, so none would be learnt. Raise one."
                )
            relative = relative.float()
        self.register_buffer("priorities", relative, persistent=False)  # a setting, which no checkpoint overrides

    @property
    def move_weights(self) -> Tensor:
        """The weights (K,) or (m, K) that a move takes: the rule's, times the priorities."""
        return self.weights if self.priorities is None else prioritised(self.weights, self.priorities)

    @property
    def mean_weights(self) -> Tensor:
        """A copy of `move_weights` (K,), averaged over the particles under a per-particle rule."""
        return self.move_weights.reshape(-1, self.num_objectives).mean(0)

    @property
    def per_particle(self) -> bool:
        return self.weights.ndim == 2

    @property
    def is_front(self) -> bool:
        """Whether each particle has priorities of its own."""
        return self.priorities is not None and self.priorities.ndim == 2

    @property
    def adapts(self) -> bool:
        """Whether `update` changes anything."""
        return self.weighting.adaptive or self.normalize

    @property
    def unmeasured(self) -> Tensor:
        """Which objectives (K,) have had no gradient at any update, so that their scale is not known yet."""
        return (self.squared_norms[1] == 0) & (self.scales == 1)

    @property
    def needs_separate_entropy(self) -> bool:
        """Whether `update` reads the gradients apart from the entropy term. By default a rule reads only their sum."""
        return self.normalize or type(self.weighting).gram is not Weighting.gram

    def prepare(self) -> None:
        """Call once the dtype is final."""
        self.weighting.prepare()
        initial = self._initial_weights()
        if (loss_rule := self.weighting.loss_rule) is not None:
            loss_rule.start(self.num_objectives)
        # Constant weights may have been overwritten by a checkpoint of another rule, so they are set again. So are
        # weights that have not moved yet, to make 1/K exact in float64.
        is_constant = not self.weighting.adaptive and loss_rule is None
        if is_constant or torch.equal(self.weights.cpu().float(), initial.float()):
            self.weights.copy_(initial.to(self.weights.dtype))
        if not self.normalize:
            self.scales.fill_(1)

    def resize(self, dim: int) -> None:
        """Start the estimator afresh if the particles have gained or lost coordinates."""
        if dim != self.dim:
            self.dim = dim
            self.estimator.setup(dim, self.seed)
            self.estimator.to(self.weights.device, self.weights.dtype)

    def keep_particle(self, index: int) -> None:
        self.num_particles, self.weights = 1, self.weights[[index]] if self.per_particle else self.weights
        if self.priorities is not None and self.is_front:
            self.priorities = self.priorities[index]

    def interaction(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        """M and τ r at `points` (m, n)."""
        mixing, entropy = self.estimator(points, reduce)
        if mixing is not None and self.is_front:
            raise mixing_refused(type(self.estimator).__name__, "Set estimator to Blob or Independent")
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
        before = self.move_weights.clone()
        if self.priorities is not None:  # an objective of priority 0 must not take the weight of the others
            highest = torch.atleast_2d(self.priorities).amax(0)
            active = highest.nonzero().flatten() if active is None else active[highest[active] > 0]
        if (active is not None and not len(active)) or not field.gram.isfinite().all():
            return before
        if self.normalize:
            squares = field.gradient_gram().diagonal()
            self._update_scales(squares, memory)
            field = field.scaled(self.scales)
            # No scale helps a gradient of zero, which would draw all the weight and stop the other objectives.
            active = squares.nonzero().flatten() if active is None else active[squares[active] > 0]
        if self.weighting.adaptive and (active is None or len(active)):
            self.weights.copy_(self._next_weights(field, active))
        return before if self.weighting.incremental else self.move_weights

    def update_from_losses(self, losses: Tensor, epoch: int) -> None:
        """Set the weights by a rule that reads `losses` (K,), which are NaN for the tasks without labels."""
        if (rule := self.weighting.loss_rule) is not None:
            self.weights.copy_(rule(losses, epoch).to(self.weights.dtype))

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
        """Scale the gradients to the geometric mean of their norms. A zero gradient keeps its last norm."""
        present = squares > 0
        remembered = memory * self.squared_norms + torch.stack([squares, torch.ones_like(squares)])
        self.squared_norms.copy_(torch.where(present, remembered, self.squared_norms))
        logs = (self.squared_norms[0] / self.squared_norms[1]).log() / 2
        known = self.squared_norms[1] > 0 if memory else present
        common = logs.masked_fill(~known, 0).sum() / known.sum()
        tenth_of_largest = logs.masked_fill(~known, -torch.inf).max() - math.log(10)
        common = common.maximum(tenth_of_largest.clamp(max=math.log(SMALLEST_COMMON_NORM)))
        self.scales.copy_(torch.where(known, (common - logs).exp(), self.scales))

    def _initial_weights(self) -> Tensor:
        return self.weighting.initial(self.num_objectives, self.num_particles)
