"""One step of MWGraD. docs/method.md has the mathematics, with the same letters."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from mtl_mwgrad.flow.balance import Balance
from mtl_mwgrad.flow.estimators import Interaction
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.step.comparison import Comparison, Sums
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.model import Losses, Model
from mtl_mwgrad.step.position import Position

Batch = TypeVar("Batch")
ModelLosses = TypeVar("ModelLosses", bound=Losses)


class State(NamedTuple):
    """All that one batch leaves for the next."""

    balance: Balance  # the weights w and the scales c
    interaction: Interaction | None = None  # of the parameters, which stand still while a step accumulates batches
    sums: Sums | None = None  # of the batches so far, while a step that updates the weights accumulates them

    def kept_in(self, flow: Flow) -> "State":
        """The same state, with its balance in the buffers of `flow`, where checkpoints find it."""
        return self._replace(balance=flow.keep(self.balance))


@dataclass
class Outcome(Generic[ModelLosses]):
    directions: Directions  # to be averaged over the ranks and over a step's batches, like gradients
    losses: ModelLosses
    comparison: Comparison | None  # what the weight rule saw, if this batch completed an update
    position: Position


def step(
    model: Model[Batch, ModelLosses], batch: Batch, state: State, method: Method, position: Position
) -> tuple[Outcome[ModelLosses], State]:
    """The direction in which one batch moves each parameter, and the state for the next batch."""
    if position.starts_step:
        state = State(state.balance)

    # The losses L_k, ready to give their gradients s[k].
    losses = model.losses(batch, position)
    method.require_finite(losses, position)
    before = method.weigh_by_losses(state.balance, losses, position)

    # The kernel: the matrix M that mixes the particles' gradients, and the entropy term τ r that keeps them apart.
    interaction = state.interaction or method.interaction(losses)

    # The velocities v[k] = M s[k] + τ r. They are formed only as far as the next two stages need them.
    velocities = method.velocities(losses, interaction, before, state.sums, position)

    # The Gram G_kl = v[k]·v[l], and from it the next weights. Most steps skip this, and their comparison is None.
    comparison = velocities.compare()
    after = method.rebalance(before, comparison)

    # The move Σ_k w_k v[k]. MWGraD's rule takes the weights from before the update, and other rules the new ones.
    move = velocities.move(method.flow.weights_of_move(before, after), after.scales)

    outcome = Outcome([*losses.unweighted, *move], losses, comparison, position)
    if position.ends_step:
        return outcome, State(after)
    return outcome, State(after, None if losses.points_are_outputs else interaction, velocities.sums)
