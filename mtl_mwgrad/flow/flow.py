"""The method's settings and how they change its state, shared by sampling and training."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.balance import Balance
from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.field import Field, GramField
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.priorities import mixing_refused, prioritised
from mtl_mwgrad.flow.weightings import Weighting


class Flow(nn.Module):
    """An estimator and a weight rule. It works on copies of them, so the originals can be reused.

    Its buffers hold the latest `Balance`, so that this follows the device and goes into checkpoints.

    Args:
        estimator: How the particles interact.
        weighting: How the objectives are weighed.
        shape: (K, m, d). K may be 0 until `set_objectives` is called.
        temperature: τ, the strength of the entropy term.
        normalize: Rescale each objective's gradients to a common norm before they are weighed. None does so
            if the rule reads the gradients.
        seed: For an estimator that draws random numbers.
        priorities: One per objective, or a row of those per particle. They multiply the rule's weights in each move.
    """

    weights: Tensor
    scales: Tensor
    squared_norms: Tensor
    priorities: Tensor | None  # (K,) or (m, K), with a largest of 1 in each row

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
        num_objectives, self.num_particles, self.dim = shape
        self.estimator = deepcopy(estimator)
        self.weighting = deepcopy(weighting)
        self.temperature = temperature
        self.normalize = weighting.adaptive if normalize is None else normalize
        self.seed = seed
        self.estimator.setup(self.dim, seed)
        self.register_buffer("weights", torch.empty(0, dtype=torch.float32))
        self.register_buffer("scales", torch.empty(0))
        self.register_buffer("squared_norms", torch.empty(2, 0))
        # The priorities are a setting, which no checkpoint overrides.
        self.register_buffer("priorities", None, persistent=False)
        self.num_objectives = 0
        if num_objectives:
            self.set_objectives(num_objectives, priorities)

    # The state

    @property
    def balance(self) -> Balance:
        return Balance(self.weights, self.scales, self.squared_norms)

    def keep(self, balance: Balance) -> Balance:
        """Copy `balance` into the buffers, and return those."""
        kept = self.balance
        for buffer, values in zip(kept, balance, strict=True):
            if values is not buffer:
                buffer.copy_(values)
        return kept

    @property
    def move_weights(self) -> Tensor:
        """The weights (K,) or (m, K) that a move takes: the rule's, times the priorities."""
        return self._with_priorities(self.weights)

    @property
    def mean_weights(self) -> Tensor:
        """A copy of `move_weights` (K,), averaged over the particles under a per-particle rule."""
        return self.move_weights.reshape(-1, self.num_objectives).mean(0)

    # The settings

    @property
    def per_particle(self) -> bool:
        """Whether the rule gives each particle weights of its own."""
        return self.weights.ndim == 2

    @property
    def is_front(self) -> bool:
        """Whether each particle has priorities of its own."""
        return self.priorities is not None and self.priorities.ndim == 2

    @property
    def reads_gradients(self) -> bool:
        """Whether `rebalanced` can change anything."""
        return self.weighting.adaptive or self.normalize

    @property
    def needs_separate_entropy(self) -> bool:
        """Whether `rebalanced` reads the gradients apart from the entropy term. By default a rule reads their sum."""
        return self.normalize or type(self.weighting).gram is not Weighting.gram

    # The method

    def interaction(self, points: Tensor, reduce: Reduce | None = None) -> Interaction:
        """M and τ r at `points` (m, n)."""
        return self.tempered(Interaction(*self.estimator(points, reduce)))

    def tempered(self, interaction: Interaction) -> Interaction:
        """The estimator's M and r as M and τ r."""
        mixing, entropy = interaction
        if mixing is not None and self.is_front:
            raise mixing_refused(type(self.estimator).__name__, "Set estimator to Blob or Independent")
        return interaction._replace(entropy=None if entropy is None else self.temperature * entropy)

    def rebalanced(
        self, balance: Balance, field: Field | GramField, active: Tensor | None = None, memory: float = 0.0
    ) -> Balance:
        """The next scales and weights. A field that has overflowed changes nothing.

        Args:
            balance: The scales and weights so far.
            field: The objectives' velocities, or their Gram.
            active: The indices of the objectives that compete for weight, by default all. A task without labels has
                a zero gradient, which every minimum-norm rule would reward with all the weight.
            memory: The share of the earlier norms that the scales still remember.
        """
        if self.priorities is not None:  # an objective of priority 0 must not take the weight of the others
            active = _narrowed(active, torch.atleast_2d(self.priorities).amax(0) > 0)
        if _is_empty(active) or not field.gram.isfinite().all():
            return balance
        if self.normalize:
            squares = field.gradient_gram().diagonal()
            balance = balance.rescaled(squares, memory)
            field = field.scaled(balance.scales)
            # No scale helps a gradient of zero, which would draw all the weight and stop the other objectives.
            active = _narrowed(active, squares > 0)
        if _is_empty(active) or not self.weighting.adaptive:
            return balance
        return _with_weights(balance, self._next_weights(balance.weights, field, active))

    def rebalanced_by_losses(self, balance: Balance, losses: Tensor, epoch: int) -> Balance:
        """The weights of a rule that reads the `losses` (K,), which are NaN for the tasks without labels."""
        assert self.weighting.loss_rule is not None
        weights = self.weighting.loss_rule(losses, epoch)
        return _with_weights(balance, weights.to(balance.weights.dtype))

    def weights_of_move(self, before: Balance, after: Balance) -> Tensor:
        """The weights that a step moves by, given the balance before and after its update.

        MWGraD's rule refines its weights after the move. The others solve for them before it.
        """
        return self._with_priorities(before.weights if self.weighting.incremental else after.weights)

    def update(self, field: Field) -> Tensor:
        """Rebalance by `field` and keep the result. Returns the weights that this step moves by."""
        before = self.balance
        after = self.rebalanced(before, field)
        weights = self.weights_of_move(before, after).clone()
        self.keep(after)
        return weights

    # Setting up

    def set_objectives(self, count: int, priorities: Sequence[float] | Sequence[Sequence[float]] | None) -> None:
        """Start with a fresh balance of so many objectives."""
        self.num_objectives = count
        self.weights = self._initial_weights().to(self.weights.dtype).to(self.weights.device)
        self.scales = self.scales.new_ones(count)
        self.squared_norms = self.squared_norms.new_zeros(2, count)
        self.priorities = self._relative(priorities)
        if self.weighting.loss_rule is not None:
            self.weighting.loss_rule.set_extra_state(torch.empty(0, 0))

    def prepare(self) -> None:
        """Call it before the first step, once the dtype is final."""
        self.weighting.prepare()
        loss_rule = self.weighting.loss_rule
        if loss_rule is not None:
            loss_rule.start(self.num_objectives)
        # Constant weights may have been overwritten by a checkpoint of another rule, so they are set again. So are
        # weights that have not moved yet, to make 1/K exact in float64.
        initial = self._initial_weights()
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
        self.num_particles = 1
        if self.per_particle:
            self.weights = self.weights[[index]]
        if self.priorities is not None and self.is_front:
            self.priorities = self.priorities[index]

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.dim)

    def set_extra_state(self, state: Tensor) -> None:
        self.resize(int(state))

    def _next_weights(self, weights: Tensor, field: Field | GramField, active: Tensor | None) -> Tensor:
        """The `active` objectives divide among themselves the share of the weight that they have together."""
        rule = self.weighting
        if active is None or len(active) == self.num_objectives:
            return rule(rule.gram(field), weights)
        weights = weights.clone()
        if not rule.incremental:
            weights.copy_(self._initial_weights().to(weights.dtype))
        share = weights[..., active].sum(-1, keepdim=True)
        within = weights[..., active] / share.clamp(min=torch.finfo(share.dtype).tiny)
        weights[..., active] = share * rule(rule.gram(field.among(active)), within)
        return weights

    def _initial_weights(self) -> Tensor:
        return self.weighting.initial(self.num_objectives, self.num_particles)

    def _with_priorities(self, weights: Tensor) -> Tensor:
        return weights if self.priorities is None else prioritised(weights, self.priorities)

    def _relative(self, priorities: Sequence[float] | Sequence[Sequence[float]] | None) -> Tensor | None:
        if priorities is None:
            return None
        given = torch.tensor(priorities, dtype=torch.float64)
        relative = given / given.amax(-1, keepdim=True)
        if not ((relative * self.weights.cpu()).sum(-1) > 0).all():
            raise ValueError("No task has both a priority and a weight above 0, so none would be learnt. Raise one.")
        return relative.to(self.weights.dtype).to(self.weights.device)


def _narrowed(indices: Tensor | None, stays: Tensor) -> Tensor:
    """Those of the `indices`, or of all objectives, for which `stays` (K,) is true."""
    return stays.nonzero().flatten() if indices is None else indices[stays[indices]]


def _is_empty(indices: Tensor | None) -> bool:
    return indices is not None and len(indices) == 0


def _with_weights(balance: Balance, weights: Tensor) -> Balance:
    """A rule may answer in another dtype or on another device."""
    return balance._replace(weights=torch.empty_like(balance.weights).copy_(weights))
