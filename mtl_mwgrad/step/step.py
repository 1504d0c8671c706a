"""One step of the method on an ensemble of networks."""

import logging
import math
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import quoted
from mtl_mwgrad.flow.estimators import Estimator, Interaction
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import mixing_refused
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.step.backward import GradientWatch, has_reentrant_checkpoint, used_parameters
from mtl_mwgrad.step.batches import Part, as_parts
from mtl_mwgrad.step.gradients import Directions, Particles, as_columns, differentiable, without_autocast
from mtl_mwgrad.step.heads import Heads, HeadStep
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.trunks import TrunkPass, unmixed_if_identical
from mtl_mwgrad.step.weight_update import UpdateAtFeatures, UpdateAtParameters, WeightUpdate
from mtl_mwgrad.structures import map_tensors

log = logging.getLogger(__name__)


class Position(NamedTuple):
    """Where a batch stands in the run. An optimiser step may accumulate several."""

    step: int = 0
    starts_step: bool = True
    ends_step: bool = True
    is_reported: bool = False  # whether the figures of an update of the weights will be shown
    loss_scale: Tensor | None = None
    epoch: int = 0


class Outcome(NamedTuple):
    directions: Directions  # to be averaged over the ranks and over a step's batches, like gradients
    heads: HeadStep  # the losses, the label counts and the outputs
    update: WeightUpdate | None  # if this batch completed one


class Step:
    """A batch in, directions out. Make it once the ensemble and the flow are on their device."""

    def __init__(
        self,
        ensemble: Ensemble,
        flow: Flow,
        head_estimator: Estimator,
        kernel_space: str = "outputs",
        gram_space: str = "parameters",
        update_weights_every: int = 1,
        ranks: Ranks = Ranks(),  # noqa: B008
    ) -> None:
        self.ensemble, self.flow, self.ranks = ensemble, flow, ranks
        self.gram_space, self.update_weights_every = gram_space, update_weights_every
        self._on_outputs = kernel_space == "outputs" and flow.estimator.accepts_outputs
        self._heads = Heads(ensemble, head_estimator, kernel_space == "outputs", ranks, flow.weights.device)
        self._of_parameters = Interaction()
        self._update: WeightUpdate | None = None
        self._lacks_scales = flow.normalize
        self._may_checkpoint = ensemble.backbone is not None or not isinstance(ensemble.trunks, Stacked)
        self._last_parts: list[Part] = []
        self.watch = GradientWatch()
        #: Parameters outside the ensemble, such as a subclass's. They move where the inputs or a loss depend on them.
        self.outer_parameters: list[nn.Parameter] = []
        flow.prepare()

    def __call__(self, batch: Any, position: Position = Position()) -> Outcome:  # noqa: B008
        parts = as_parts(batch)
        return self.on_features(parts, self.features(parts), position)

    def features(self, parts: list[Part]) -> list[Any]:
        """The one forward pass of the backbone and the trunks, and all that runs in mixed precision."""
        dtype, each = self.flow.weights.dtype, [self.ensemble.features(part.inputs) for part in parts]
        return map_tensors(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor, each)

    def on_features(self, parts: list[Part], structures: list[Any], position: Position) -> Outcome:
        flow, particles, common = self.flow, Particles(self.ensemble.trunks), self.ensemble.common_parameters()
        features = differentiable(structures)
        common += used_parameters(features, self.outer_parameters)
        if flow.is_front and (common or trainable(self.ensemble.task_list)):  # a callback may have unfrozen them
            raise mixing_refused("a shared parameter", "Keep the backbone and the tasks' own parameters frozen")
        with without_autocast(flow.weights.device):
            # gradients: each task's s[k], as far back as the features. Each head moves by its task's gradient alone.
            heads = self._heads(parts, structures, flow.temperature, self.outer_parameters)
            self._require_finite(heads, position)
            self.watch.see_labels(heads.counts[0])
            self.watch.see(heads.directions)
            if (rule := flow.weighting.loss_rule) is not None and heads.counts[0].any():
                flow.update_from_losses(_labelled_losses(heads), position.epoch)
                self._last_parts = parts if rule.needs_losses_after_step else []
            if not particles.dim and not common:
                return Outcome(heads.directions, heads, None)
            # kernel: the mixing M and the entropy term τ r
            interaction = self._interaction(particles, features, position)
            # velocity: v[k] = M s[k] + τ r
            trunks = TrunkPass(
                particles,
                common,
                features,
                heads.feature_gradients,
                interaction,
                self._on_outputs,
                position.loss_scale,
                is_reentrant=self._may_checkpoint and has_reentrant_checkpoint(features),
                watch=self.watch,
            )
            # move: Σ_k w_k v[k]
            if not self._updates_weights(heads, position):
                return Outcome(heads.directions + trunks.directions(flow.move_weights, flow.scales), heads, None)
            # Gram and weights: G_kl = v[k]·v[l] gives the next w
            if (update := self._update) is None or position.starts_step:
                update = self._new_update(trunks, position, structures[0])
            moves = update.advance(trunks, heads.counts[0], position.ends_step)
            self._update = None if position.ends_step else update
            return Outcome(heads.directions + moves, heads, update if position.ends_step else None)

    def after_optimizer_step(self) -> None:
        """Run the last batch forward again, if the weight rule learns from what the step did to its losses."""
        parts, self._last_parts = self._last_parts, []
        if parts and (rule := self.flow.weighting.loss_rule) is not None:
            with torch.no_grad():
                features = self.features(parts)
            with torch.enable_grad(), without_autocast(self.flow.weights.device):
                rule.after_step(_labelled_losses(self._heads(parts, features, self.flow.temperature)))

    def _updates_weights(self, heads: HeadStep, position: Position) -> bool:
        if not self.flow.adapts:
            return False
        if position.step % self.update_weights_every == 0:
            return True
        if not position.starts_step:
            return self._update is not None
        return self._meets_unmeasured_task(heads)

    def _meets_unmeasured_task(self, heads: HeadStep) -> bool:
        """A task whose first gradient comes between two updates would enter at its own scale, however large."""
        if not self._lacks_scales:
            return False
        unmeasured = self.flow.unmeasured
        self._lacks_scales = bool(unmeasured.any())
        waiting = unmeasured & (heads.counts[0] > 0)
        if not waiting.any():
            return False
        squared_norms = self.ranks.sum(heads.feature_gradients.grams().sum(0).diagonal())
        return bool((squared_norms[waiting] > 0).any())

    def _interaction(self, particles: Particles, features: list[Tensor], position: Position) -> Interaction:
        if not particles.dim:
            return Interaction()
        self.flow.resize(particles.dim)
        if not self._on_outputs:
            if position.starts_step:  # the parameters stand still while gradients accumulate
                self._of_parameters = unmixed_if_identical(self.flow.interaction(particles.positions()))
            return self._of_parameters
        mixing, entropy = unmixed_if_identical(self.flow.interaction(as_columns(features).detach(), self.ranks.sum))
        # The ranks' shares of this term must add up, and DDP will average them.
        return Interaction(mixing, entropy if entropy is None or self.ranks.size == 1 else entropy * self.ranks.size)

    def _new_update(self, trunks: TrunkPass, position: Position, features: Any) -> WeightUpdate:
        if self.gram_space == "features" and self.ensemble.are_by_task(features):
            reached = [set(map(id, differentiable(features[name]))) for name in self.ensemble.names]
            if not set.intersection(*reached):
                log.warning("The tasks share none of their features, so gradients are compared at the parameters.")
                self.gram_space = "parameters"
        if self.gram_space == "features":
            return UpdateAtFeatures(self.flow, self.ranks, self.update_weights_every)
        if self.flow.per_particle and not trunks.particles.dim:  # a particle has no parameters to compare them at
            return UpdateAtFeatures(self.flow, self.ranks)
        return UpdateAtParameters(self.flow, self.ranks, position.is_reported)

    def _require_finite(self, heads: HeadStep, position: Position) -> None:
        """The losses are the same on all ranks, so they stop together."""
        if not math.isfinite(heads.loss):
            failed = list(compress(self.ensemble.objectives, (~heads.losses.isfinite()).tolist()))
            raise FloatingPointError(
                f"The loss of the task {quoted(failed)} is not finite at step {position.step}. Check the inputs "
                "for NaN, lower the learning rate, or set the trainer's gradient_clip_val."
            )


def _labelled_losses(heads: HeadStep) -> Tensor:
    """The losses (K,), the same on all ranks, with NaN for the tasks that had no label."""
    return heads.losses.masked_fill(heads.counts[0] == 0, torch.nan)
