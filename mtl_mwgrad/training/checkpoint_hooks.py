"""How the LightningModule is saved and loaded."""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints import checkpoint_format, matching, restoring, table_state
from mtl_mwgrad.checkpoints.argument_types import confined_recipe
from mtl_mwgrad.checkpoints.formats import upgraded_state
from mtl_mwgrad.checkpoints.specs import describe
from mtl_mwgrad.checkpoints.subclasses import subclass_spec
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.data.encoder import connect, encoders, take_offered_encoder, use_encoder
from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.conformal import Calibration
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.optimisers.optimization import Optimization
from mtl_mwgrad.training.optimisers.optimized_parameters import OptimizedParameters
from mtl_mwgrad.training.subclassing import RemembersArguments
from mtl_mwgrad.training.validation_rows import ValidationRows

#: The entry of a state dict in which a worker of ddp_spawn sends the main process what the weights do not hold.
_FROM_WORKER = "from_worker"


class CheckpointHooks(lightning_internals.ModuleWithBatchHooks, metaclass=RemembersArguments):
    """The base of `MWGraDModule`."""

    ensemble: Ensemble
    flow: Flow
    optimization: Optimization
    optimized: OptimizedParameters
    #: The arguments of `MWGraDModule` as plain data, from which a checkpoint rebuilds the model.
    spec: dict[str, Any]
    #: The same for a subclass, with its import path.
    subclass_spec: dict[str, Any] | None = None
    #: What the latest validation pass measured for `intervals`.
    calibration: Calibration | None = None
    _first_epochs: dict[str, int]
    _fit: Any = None
    _validation_rows = ValidationRows()  # `setup` gives each model its own

    @classmethod
    def _shipped_class(cls) -> type:
        """This package's model that `cls` is, or derives from."""
        return next(base for base in cls.__mro__ if base.__module__.startswith("mtl_mwgrad."))

    def _remember_call(self, positional: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        self.subclass_spec = subclass_spec(type(self), self._shipped_class(), positional, keywords)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = "cpu", **arguments: Any) -> Any:  # type: ignore[override]
        """`mtl_mwgrad.load`, as this class. Lightning's own loader would import what the file names."""
        arguments.pop("weights_only", None)  # always on
        checkpoint = checkpoint_format.read(checkpoint_path, arguments.pop("trust", False))
        return restoring.rebuild_model(checkpoint, cls, cls._shipped_class(), **arguments).to(map_location or "cpu")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fit": None, "_scoring": None, "_met": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle keeps the record of the split here, and not in the encoder."""
        super().__setstate__({"modules_to_train": state.pop("modules_in_eval_mode", [])} | state)
        if (record := vars(self).pop("split_record", None)) and encoders(self.ensemble):
            vars(encoders(self.ensemble)[-1])["split_record"] = record

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        specs = {"model": self.spec, "encoder": describe(self.ensemble.encoder), "seed": run_seed()}
        specs |= {"subclass": self.subclass_spec} if self.subclass_spec else {}
        checkpoint_format.add_specs(checkpoint, specs, lightning_internals.datamodule(self.trainer))
        restoring.unaverage(checkpoint, self)
        self.optimized.save(checkpoint, self, self.trainer.optimizers)
        checkpoint["first_epochs"] = self._first_epochs if self._fit is None else self._fit.ledger.first_epochs()
        checkpoint["calibration"] = self.calibration
        checkpoint["validation_rows"] = self._validation_rows.sums

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trainer = lightning_internals.attached_trainer(self)
        if trainer is None or trainer.state.stopped:  # `load` has vetted the checkpoint, and restores all of it
            return
        if trainer.ckpt_path:
            checkpoint_format.require_intact(trainer.ckpt_path)
        checkpoint_format.admit(checkpoint)
        self._restore_encoder(checkpoint.get("recipe", {}).get("encoder"))
        restoring.restore_columns(self.ensemble, checkpoint["state_dict"])
        if (datamodule := lightning_internals.datamodule(trainer)) is not None:
            connect(self.ensemble, datamodule)
        self._fit, self._first_epochs = None, checkpoint.get("first_epochs", {})
        self.calibration = checkpoint.get("calibration")
        if trainer.state.fn == "fit":
            self._keep_open_settings(checkpoint.get("recipe", {}).get("model", {}))
            self._validation_rows = ValidationRows(checkpoint.get("validation_rows"))
            self.optimized.restore(checkpoint, self, self.ensemble)

    def teardown(self, stage: str) -> None:
        if hasattr(self.trainer.strategy.launcher, "get_extra_results"):  # the main process gets only the state dict
            self.register_state_dict_post_hook(_add_for_main_process)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Tasks are matched by name. If not `strict`, those that do not match keep their own heads."""
        state_dict = upgraded_state(state_dict, self.ensemble)
        if not strict and matching.LAYOUT in state_dict and not matching.has_same_tasks(state_dict, self.ensemble):
            state_dict = restoring.for_fine_tuning(state_dict, self.state_dict(), self.ensemble)
        return super().load_state_dict(state_dict, strict, assign)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        own = (encoder.table_state() for encoder in encoders(self.ensemble))
        state = next(filter(None, own), self.ensemble.loaded_table_state or table_state.packed(None, None))
        destination |= {prefix + key: value for key, value in state.items()}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any, **keywords: Any) -> None:
        stored = {key.removeprefix(prefix): state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
        stored = upgraded_state(stored, self.ensemble)
        if (sent := stored.pop(_FROM_WORKER, None)) is not None:
            self._restore_encoder(confined_recipe({"encoder": vetted(sent["encoder"], trust=False)})["encoder"])
            self.calibration = sent["calibration"]
        if table_state.KEY in stored:
            restoring.restore_columns(self.ensemble, stored)
        stored = table_state.without(stored)
        if matching.LAYOUT in stored:  # or else it is a part of a state, which the user has picked
            stored = matching.matched(stored, self.state_dict(), self.ensemble)
        state_dict |= {prefix + key: value for key, value in stored.items()}
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)

    def _keep_open_settings(self, stored: Mapping[str, Any]) -> None:
        """Where the model's arguments leave one of these open, a resumed run keeps what it had."""
        interval = stored.get("lr_scheduler_interval")
        if self.spec["lr_scheduler_interval"] is None and interval is not None:
            self.spec["lr_scheduler_interval"] = self.optimization.interval = interval
        normalize = stored.get("normalize_gradients")
        if self.spec["normalize_gradients"] is None and normalize is not None:
            self.spec["normalize_gradients"] = self.flow.normalize = normalize

    def _restore_encoder(self, spec: Any) -> None:
        """From its vetted spec, if it is a shipped one. A user's must come from the model or its DataModule."""
        if not spec or spec == describe(self.ensemble.encoder):
            return
        if str(spec.get("class_path")).startswith("mtl_mwgrad."):
            use_encoder(self.ensemble, restoring.built("encoder", spec))
        take_offered_encoder(self.ensemble, lightning_internals.datamodule(lightning_internals.attached_trainer(self)))
        if self.ensemble.encoder is None:
            raise ValueError(
                "The stored model has an input encoder of your own, and this one has none. Make the DataModule's "
                "`input_encoder` in its constructor, or open the checkpoint with load(path, trust=True)."
            )


def _add_for_main_process(model: CheckpointHooks, state_dict: dict[str, Any], prefix: str, _: Any) -> None:
    sent = {"encoder": describe(model.ensemble.encoder), "calibration": model.calibration}
    state_dict[prefix + _FROM_WORKER] = sent
