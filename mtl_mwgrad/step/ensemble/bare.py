"""The step on an ensemble without a Trainer, for a short trial in one process."""

from typing import Literal

from mtl_mwgrad.flow.estimators import Estimator
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.batches import as_parts
from mtl_mwgrad.step.ensemble.model import EnsembleLosses, EnsembleModel
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.step import Outcome, State, step

_FIRST_STEP = Position()


class BareStep:
    """Takes a loader's batches one after another. The arguments are those of `MWGraDModule`."""

    def __init__(
        self,
        ensemble: Ensemble,
        flow: Flow,
        head_estimator: Estimator,
        kernel_space: Literal["outputs", "parameters"] = "outputs",
        gram_space: Literal["parameters", "features"] = "parameters",
        update_weights_every: int = 1,
    ) -> None:
        self._model = EnsembleModel(ensemble, flow, head_estimator, kernel_space, Ranks())
        self._method = Method(flow, update_weights_every, gram_space)
        self._state = State(flow.balance)

    def __call__(self, batch: object, position: Position = _FIRST_STEP) -> Outcome[EnsembleLosses]:
        trunk_pass = self._model.run_trunks(as_parts(batch))
        outcome, state = step(self._model, trunk_pass, self._state, self._method, position)
        self._state = state.kept_in(self._method.flow)
        return outcome
