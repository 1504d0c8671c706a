"""How a model with an ensemble and tasks is saved and loaded: as a checkpoint, a state dict or a pickle."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from mtl_mwgrad.checkpoints import Checkpoint, Spec, State, encoder_state, matching, restoring
from mtl_mwgrad.checkpoints.argument_types import confined_recipe
from mtl_mwgrad.checkpoints.differences import Attributes
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.formats.pickles import converted_model
from mtl_mwgrad.checkpoints.formats.upgrading import upgrade_for_fit, upgraded_state
from mtl_mwgrad.checkpoints.pickling import StoredModel, portable, restored_model, stored_model
from mtl_mwgrad.checkpoints.specs import describe, needs_no_trust
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.data.encoder import connect, encoder_entries, load_encoder_entries, take_offered_encoder, use_encoder
from mtl_mwgrad.flow.estimators import Estimator
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.validation_rows import ValidationRows

#: The entry of a state dict in which a worker of ddp_spawn sends the main process what the weights do not hold.
_FROM_WORKER = "from_worker"


class CheckpointHooks(MethodModule):
    """The base of `MWGraDModule`."""

    _HOOKS = (*MethodModule._HOOKS, "teardown")

    ensemble: Ensemble
    head_estimator: Estimator

    # Checkpoints

    def _meet_checkpoint(self, checkpoint: Checkpoint, is_resuming: bool) -> None:
        datamodule = lightning_internals.datamodule(self.trainer)
        self._restore_encoder(checkpoint["recipe"]["encoder"])
        self._restore_reading(checkpoint["state_dict"])
        if datamodule is not None:
            connect(self.ensemble, datamodule)
        if is_resuming:
            upgrade_for_fit(checkpoint, self.ensemble, datamodule)

    def _recipe(self) -> dict[str, Spec]:
        return super()._recipe() | {"encoder": describe(self.ensemble.encoder)}

    def _state_for_fine_tuning(self, stored: State) -> State:
        return restoring.for_fine_tuning(upgraded_state(stored, self.ensemble), self.state_dict(), self.ensemble)

    # Pickles

    def _stored_model(self) -> StoredModel:
        checkpoint = self._progress() | {
            "format_version": FORMAT_VERSION,
            "recipe": self._recipe() | {"data": None},
            "state_dict": nn.Module.state_dict(self, keep_vars=True),  # a subclass's own method may leave entries out
            "lr": self.optimization.rate,
        }
        objects = {
            "tasks": self.ensemble.tasks,
            "losses": dict(self.ensemble.losses),
            "estimator": self.flow.estimator,
            "weighting": self.flow.weighting,
            "head_estimator": self.head_estimator,
            "optimizer": self.optimization.optimizer,
            "lr_scheduler": self.optimization.scheduler,
        }
        arguments = {name: portable(value) for name, value in objects.items() if not needs_no_trust(self.spec[name])}
        return stored_model(self.__getstate__(), checkpoint, arguments, self._shipped_class())

    @classmethod
    def _restored_attributes(cls, stored: StoredModel) -> Attributes:
        model = restored_model(stored, cls._shipped_class())
        checkpoint = stored["checkpoint"]
        model._run = Run(checkpoint["first_epochs"], ValidationRows(checkpoint["validation_rows"]))
        model.optimization.rate = checkpoint["lr"]
        return vars(model)

    def __setstate__(self, attributes: Attributes) -> None:
        if "_format_version" not in attributes:  # an earlier release has pickled the model's objects
            attributes = self._restored_attributes(converted_model(attributes, self._shipped_class()))
        super().__setstate__(attributes)

    # State dicts

    def teardown(self, stage: str) -> None:
        is_spawned_worker = hasattr(self.trainer.strategy.launcher, "get_extra_results")
        if is_spawned_worker:  # the main process gets nothing of the model but its state dict
            self.register_state_dict_post_hook(_add_for_main_process)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Tasks are matched by name. If not `strict`, those that do not match keep their own heads."""
        if not strict:
            state_dict = upgraded_state(state_dict, self.ensemble)
            if matching.LAYOUT in state_dict and not matching.has_same_tasks(state_dict, self.ensemble):
                state_dict = restoring.for_fine_tuning(state_dict, self.state_dict(), self.ensemble)
        return super().load_state_dict(state_dict, strict, assign)

    def _save_to_state_dict(self, destination: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination |= matching.with_prefix(prefix, encoder_entries(self.ensemble))

    def _load_from_state_dict(self, state_dict: State, prefix: str, *arguments: Any, **keywords: Any) -> None:
        """torch calls this also when the model is part of another module, whose `load_state_dict` is not ours."""
        stored = matching.below(state_dict, prefix)
        for key in stored:
            del state_dict[prefix + key]
        stored = upgraded_state(stored, self.ensemble)  # users store bare state dicts too, which `admit` never sees
        if _FROM_WORKER in stored:
            self._take_from_worker(stored.pop(_FROM_WORKER))
        if encoder_state.KEY in stored:
            self._restore_reading(stored)
        stored = encoder_state.without(stored)
        if matching.LAYOUT in stored:  # otherwise the user has picked a part of a state
            stored = matching.matched(stored, self.state_dict(), self.ensemble)
        state_dict |= matching.with_prefix(prefix, stored)
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)

    def _take_from_worker(self, sent: dict[str, Any]) -> None:
        recipe = confined_recipe({"encoder": vetted(sent["encoder"], trust=False)})
        self._restore_encoder(recipe["encoder"])
        self.calibration = sent["calibration"]

    def _restore_reading(self, state: State) -> None:
        """Read inputs and labels as the model that saved this state did."""
        load_encoder_entries(self.ensemble, state)
        restoring.keep_positive_classes(self.ensemble, state)

    def _restore_encoder(self, spec: Spec) -> None:
        """Build a shipped encoder from its vetted spec. A user's must come from the model or its DataModule."""
        if not spec or spec == describe(self.ensemble.encoder):
            return
        if str(spec.get("class_path")).startswith("mtl_mwgrad."):
            use_encoder(self.ensemble, restoring.built("encoder", spec))
        trainer = lightning_internals.attached_trainer(self)
        take_offered_encoder(self.ensemble, lightning_internals.datamodule(trainer))
        if self.ensemble.encoder is None:
            raise ValueError(
                "The stored model has an input encoder of your own, and this one has none. Make the DataModule's "
                "`input_encoder` in its constructor, or open the checkpoint with load(path, trust=True)."
            )


def _add_for_main_process(model: CheckpointHooks, state_dict: State, prefix: str, metadata: object) -> None:
    sent = {"encoder": describe(model.ensemble.encoder), "calibration": model.calibration}
    state_dict[prefix + _FROM_WORKER] = sent
