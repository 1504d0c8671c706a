"""The settings of `mwgrad train` for a table, in Python."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint

from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.flow.weightings import ProjectedGradient
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.recipes import inherited_picks, planning, presets, trial
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.tensorboard_log import tolerate_write_errors


class TableRecipe:
    """What `mwgrad train` picks for a table: `recipe.trainer().fit(recipe.model(), data)`.

    Args:
        data: The table. If it leaves `batch_size` or `log_targets` open, they are set.
        name: noisy, smooth, shallow, plain or precise. By default a short trial on held-out rows decides. With
            finetune, the encoder of the table's text or photos is trained too.
    """

    def __init__(self, data: TableDataModule, name: str = "auto") -> None:
        require_choice("recipe", name, ["auto", *presets.PRESETS, "finetune"])
        if name == "finetune" and isinstance(data, TableDataModule):
            data.finetune_encoders()
        self._question = inherited_picks.question(data, name) if trial.is_needed(data, name) else ""
        self._picks = (self._question and inherited_picks.inherited(self._question)) or trial.pick(data, name)
        self.data, self.name, self.input_scales = data, self._picks.name, self._picks.input_scales
        if data.log_targets is None:
            data.learn_on_log_scale(self._picks.log_targets)
        self._chosen_batch_size: int | None = None
        self._plan_for(devices=1)

    def model_settings(self, name: str | None = None) -> dict[str, Any]:
        """The arguments of `MWGraDModule` as a config holds them, for this recipe or for another."""
        return planning.plan(self.data, self._picks._replace(name=name or self.name), 1, None).model

    def model(self, **arguments: Any) -> MWGraDModule:
        """`arguments` of `MWGraDModule` replace the recipe's. Fixed weights turn the normalisation of gradients off."""
        normalizes = arguments.get("weighting", ProjectedGradient()).adaptive
        return presets.build_model(self.data, self.model_settings() | {"normalize_gradients": normalizes}, **arguments)

    def trainer(self, **arguments: Any) -> Trainer:
        """`arguments` of `Trainer` replace the recipe's.

        Its fit ends in the state that validation preferred, which is also its best checkpoint.
        """
        given = arguments.pop("callbacks", None) or []
        callbacks = [*(given if isinstance(given, list) else [given]), KeepBest()]
        saves = arguments.get("enable_checkpointing") is not False and not arguments.get("barebones")
        validates = len(self.data.dataset("val")) > 0 and arguments.get("limit_val_batches") != 0
        if saves and validates and not any(isinstance(callback, Checkpoint) for callback in callbacks):
            callbacks.append(
                ModelCheckpoint(filename="best", monitor="val/score", save_last=True, save_on_train_epoch_end=False)
            )
        trainer = Trainer(callbacks=callbacks, **arguments)
        if arguments.get("logger") in (None, True):  # a logger that the caller made stays as it is
            tolerate_write_errors(trainer)

        # Only the Trainer knows how many devices its arguments come to.
        self._plan_for(trainer.world_size)
        if trainer.world_size > 1 and self._question:
            inherited_picks.hand_down(self._question, self._picks)
        if not arguments.keys() & {"max_steps", "val_check_interval"} and not arguments.get("fast_dev_run"):
            trainer.fit_loop.max_epochs = epochs = arguments.get("max_epochs", self.epochs)
            if "check_val_every_n_epoch" not in arguments:
                trainer.check_val_every_n_epoch = presets.validation_interval(epochs)
        return trainer

    def _plan_for(self, devices: int) -> None:
        given = None if self.data.batch_size == self._chosen_batch_size else self.data.batch_size
        _, self.batch_size, self.epochs = planning.plan(self.data, self._picks, devices, given)
        if given is None:
            self.data.batch_size = self._chosen_batch_size = self.batch_size
