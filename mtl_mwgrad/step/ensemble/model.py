"""An `Ensemble` as the step's `Model`.

The graph is cut at the trunks' features. The heads run on a detached copy of those, and give each task's gradient
there. Any weighted sum of the tasks then takes just one backward pass through the trunks.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import Estimator
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import mixing_refused
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.step.backward import Backward, has_reentrant_checkpoint, used_parameters
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ensemble.answers import TrunkPass
from mtl_mwgrad.step.ensemble.heads import Heads, HeadStep
from mtl_mwgrad.step.gradients import Particles, as_columns, differentiable
from mtl_mwgrad.step.model import Gradient, Losses
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import map_tensors


class EnsembleLosses(Losses):
    """The tasks' losses, and after them the further `losses` that the user has added."""

    def __init__(
        self, ensemble: Ensemble, batch: TrunkPass, heads: HeadStep, backward: Backward, points_are_outputs: bool
    ) -> None:
        self.names = ensemble.objectives
        self.values = heads.losses
        self.counts = heads.labels
        self.particles = backward.particles
        self.common = backward.common
        self.unweighted = heads.directions
        self.points_are_outputs = points_are_outputs
        self.batch = batch
        self.heads = heads
        self._ensemble = ensemble
        self._backward = backward

    def pull_back(self, weights: Tensor, scales: Tensor, entropy: Tensor | None) -> Gradient:
        at_features = self.heads.feature_gradients.weighted(weights * scales)
        if entropy is not None:
            at_features.addcmul_(weights.sum(-1, keepdim=True), entropy)
        return self._backward(at_features)

    def points(self) -> Tensor:
        if self.points_are_outputs:
            return as_columns(self._backward.outputs).detach()
        return super().points()

    def pull_back_each(self, entropy: Tensor | None) -> Iterator[Gradient]:
        for at_features in self.heads.feature_gradients.each():
            yield self._backward(at_features if entropy is None else at_features + entropy)

    def pull_back_entropy(self, entropy: Tensor, with_common: bool) -> Gradient:
        return self._backward(entropy, with_common)

    def feature_grams(self) -> Tensor:
        return self.heads.feature_gradients.grams()

    @property
    def shares_features(self) -> bool:
        features = self.batch.features[0]
        if not self._ensemble.are_by_task(features):
            return True
        of_tasks = [set(differentiable(features[name])) for name in self._ensemble.names]
        return bool(set.intersection(*of_tasks))


class EnsembleModel:
    """Make it once the ensemble and the flow are on their device.

    Args:
        ensemble: The networks.
        flow: How the trunks move.
        head_estimator: How each task's heads interact.
        kernel_space: Whether the kernels compare the particles' outputs or their parameters.
        ranks: The processes that share each batch.
        outer_parameters: Parameters outside the ensemble, such as a subclass's. They move where the inputs or a
            further loss depend on them.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        flow: Flow,
        head_estimator: Estimator,
        kernel_space: Literal["outputs", "parameters"],
        ranks: Ranks,
        outer_parameters: Sequence[nn.Parameter] = (),
    ) -> None:
        self.ensemble = ensemble
        self._flow = flow
        self._outer_parameters = outer_parameters
        self._heads = Heads(ensemble, head_estimator, kernel_space == "outputs", ranks, flow.weights.device)
        self._compares_features = kernel_space == "outputs" and flow.estimator.accepts_outputs
        # Stacked trunks are shipped ones, so their graph need not be searched for a gradient checkpoint.
        self._may_checkpoint = ensemble.backbone is not None or not isinstance(ensemble.trunks, Stacked)

    def run_trunks(self, parts: list[Part]) -> TrunkPass:
        """The one forward pass of the backbone and the trunks. It is all that runs in mixed precision."""
        dtype = self._flow.weights.dtype

        def widened(tensor: Tensor) -> Tensor:
            return tensor.to(dtype) if tensor.is_floating_point() else tensor

        features = [self.ensemble.features(part.inputs, are_common=True) for part in parts]
        return TrunkPass(parts, map_tensors(widened, features))

    def losses(self, batch: TrunkPass, position: Position) -> EnsembleLosses:
        ensemble = self.ensemble
        features = differentiable(batch.features)
        common = ensemble.common_parameters() + used_parameters(features, self._outer_parameters)
        if self._flow.is_front and (common or trainable(ensemble.task_list)):  # a callback may have unfrozen them
            raise mixing_refused("a shared parameter", "Keep the backbone and the tasks' own parameters frozen")
        if common:
            ensemble.share.refuse("a trained parameter in front of the trunks")
        heads = self._heads(batch, self._flow.temperature, self._outer_parameters)
        is_reentrant = self._may_checkpoint and has_reentrant_checkpoint(features)
        backward = Backward(features, Particles(ensemble.trunks), common, position.loss_scale, is_reentrant)
        return EnsembleLosses(ensemble, batch, heads, backward, self._compares_features)
