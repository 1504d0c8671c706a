"""The stages of the step that depend on its settings."""

from dataclasses import dataclass, field
from typing import Literal

import torch

from mtl_mwgrad.flow.balance import Balance
from mtl_mwgrad.flow.estimators import Independent, Interaction, needs_only_products
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.share import Share
from mtl_mwgrad.step.comparison import (
    SMOOTHING_STEPS,
    ComparedAtFeatures,
    ComparedAtParameters,
    Comparison,
    Sums,
    Uncompared,
)
from mtl_mwgrad.step.finite import FiniteLosses
from mtl_mwgrad.step.model import Losses
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.velocities import Velocities


@dataclass
class Method:
    """The estimator and the weight rule of `flow`, and how they are applied. Make it once `flow` is on its device."""

    flow: Flow
    update_weights_every: int = 1
    gram_space: Literal["parameters", "features"] = "parameters"
    #: The processes that share out the rows, and those that share out the particles. One of the two is a single one.
    ranks: Ranks = field(default_factory=Ranks)
    share: Share = field(default_factory=Share)
    finite_losses: FiniteLosses = field(default_factory=FiniteLosses, init=False)
    #: Remembers that every scale is known, because asking the balance again would wait for the device.
    _knows_all_scales: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.flow.prepare()

    def require_finite(self, losses: Losses, position: Position) -> None:
        """On an accelerator the error may come some steps later, unless the weight rule is about to read the losses."""
        self.finite_losses.note(losses.names, losses.values, position.step)
        if self.flow.weighting.loss_rule is not None:
            self.finite_losses.check()

    def weigh_by_losses(self, balance: Balance, losses: Losses, position: Position) -> Balance:
        """Some of TorchJD's rules read the losses in place of a Gram. They set the weights at every batch."""
        if self.flow.weighting.loss_rule is None or not losses.counts.any():
            return balance
        return self.flow.rebalanced_by_losses(balance, losses.labelled_values(), position.epoch)

    def interaction(self, losses: Losses) -> Interaction:
        if not losses.particles.dim:
            return Interaction()
        self.flow.resize(losses.particles.dim)
        if type(self.flow.estimator) is Independent:  # it needs no points
            return Interaction()
        if not losses.points_are_outputs:
            return _unmixed_if_identical(self._interaction_of_parameters(losses))
        mixing, entropy = _unmixed_if_identical(self.flow.interaction(losses.points(), self.ranks.sum))
        if mixing is not None:
            self.share.refuse(f"{type(self.flow.estimator).__name__} on the trunks")
        if entropy is not None and self.ranks.size > 1:
            entropy = entropy * self.ranks.size  # the ranks' shares of it must add up, and DDP will average them
        return Interaction(mixing, entropy)

    def velocities(
        self, losses: Losses, interaction: Interaction, balance: Balance, earlier: Sums | None, position: Position
    ) -> Uncompared | ComparedAtParameters | ComparedAtFeatures:
        """This batch's velocities, joined with those of the step's `earlier` batches if it updates the weights."""
        velocities = Velocities(losses, interaction, self.share)
        if earlier is None and not self._updates_weights(losses, balance, position):
            return Uncompared(velocities)
        if self.gram_space == "features" and losses.shares_features:
            memory = (1 - 1 / SMOOTHING_STEPS) ** min(self.update_weights_every, 1000)
            return ComparedAtFeatures(velocities, earlier, self.flow, self.ranks, position, memory, balance)
        if self.flow.per_particle and not losses.particles.dim:  # a particle has no parameters to compare them at
            return ComparedAtFeatures(velocities, earlier, self.flow, self.ranks, position)
        return ComparedAtParameters(velocities, earlier, self.flow, self.ranks, position)

    def rebalance(self, balance: Balance, comparison: Comparison | None) -> Balance:
        if comparison is None:
            return balance
        return self.flow.rebalanced(balance, comparison.field, comparison.active, comparison.memory)

    def _interaction_of_parameters(self, losses: Losses) -> Interaction:
        estimator = self.flow.estimator
        if needs_only_products(estimator):
            products = losses.point_products()
            if products is not None:
                return self.flow.tempered(estimator.from_products(products))
        return self.flow.interaction(losses.points())

    def _updates_weights(self, losses: Losses, balance: Balance, position: Position) -> bool:
        if not (self.flow.reads_gradients and losses.has_parameters):
            return False
        if position.step % self.update_weights_every == 0:
            return True
        return position.starts_step and self._meets_unmeasured_task(losses, balance)

    def _meets_unmeasured_task(self, losses: Losses, balance: Balance) -> bool:
        """A task whose first gradient comes between two updates would enter at its own scale, however large."""
        if self._knows_all_scales or not self.flow.normalize:
            return False
        self._knows_all_scales = bool(balance.is_measured.all())
        is_waiting = ~balance.is_measured & losses.competing
        if not is_waiting.any():
            return False
        grams = losses.feature_grams()
        if grams is None:
            return True
        squared_norms = self.ranks.sum(grams.sum(0).diagonal())
        return bool((squared_norms[is_waiting] > 0).any())


def _unmixed_if_identical(interaction: Interaction) -> Interaction:
    """While all particles are identical, each follows only its own gradient.

    Copies of a pretrained trunk start that way. Mixing would give them all one direction, and they would never part.
    """
    mixing = interaction.mixing
    if mixing is None:
        return interaction
    are_identical = (mixing == mixing[0, 0]).all()
    return interaction._replace(mixing=torch.where(are_identical, torch.diag(mixing.sum(1)), mixing))
