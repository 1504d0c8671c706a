"""The one place where a table's settings are resolved, for Python and the command line alike."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint

from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.tables.recipes import finetune, presets, shared_picks, trial
from mtl_mwgrad.tables.recipes.presets import TableData
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.tensorboard_log import tolerate_write_errors

#: Per name, a function of the table, its picks and the combined batch size, which is None if the recipe may choose.
RECIPES = {**dict.fromkeys(presets.PRESETS, presets.settings), **finetune.RECIPES}


class TableRecipe:
    """What `mwgrad train` picks for a table: `recipe.trainer().fit(recipe.model(), data)`.

    Args:
        data: The table. If it leaves `batch_size`, `log_targets` or `components` open, they are set.
        name: noisy, smooth, shallow, plain or precise. By default a short trial on held-out rows decides. With
            finetune or adapters, the encoder of the table's text or photos is trained too.
        on_first_rank: Calls a function once for all ranks that are running already, and returns its result to each.
    """

    def __init__(
        self, data: TableData, name: str = "auto", *, on_first_rank: Callable[..., Any] = lambda f: f()
    ) -> None:
        require_choice("recipe", name, ["auto", *RECIPES])
        if name in finetune.RECIPES and hasattr(data, "finetune_encoders"):
            data.finetune_encoders()
        pick = partial(trial.pick, data, name)
        self._variable = shared_picks.variable_for(data, name) if trial.is_needed(data, name) else None
        self._picks = (shared_picks.load(self._variable) or on_first_rank(pick)) if self._variable else pick()
        self.data, self.name, self.input_scales = data, self._picks.name, self._picks.input_scales
        if data.log_targets is None and self._picks.log_targets:
            data.learn_on_log_scale(self._picks.log_targets)
        data.log_targets = self._picks.log_targets
        if self._picks.components:
            data.take_components(self._picks.components)
        self._chosen_batch_size: int | None = None
        self.spread_over(devices=1)

    def model_settings(self, name: str | None = None) -> dict[str, Any]:
        """The arguments of `MWGraDModule` as a config holds them, for this recipe or for another."""
        picks = self._picks._replace(name=name or self.name)
        return RECIPES[picks.name](self.data, picks, None).model

    def model(self, **arguments: Any) -> MWGraDModule:
        """`arguments` of `MWGraDModule` replace the recipe's."""
        settings = presets.suited_to(self.model_settings(), arguments.get("priorities"))
        return presets.build_model(self.data, settings, **arguments)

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

        self.spread_over(trainer.world_size)  # only the Trainer knows how many devices its arguments come to
        if not arguments.keys() & {"max_steps", "val_check_interval"} and not arguments.get("fast_dev_run"):
            trainer.fit_loop.max_epochs = epochs = arguments.get("max_epochs", self.epochs)
            if "check_val_every_n_epoch" not in arguments:
                trainer.check_val_every_n_epoch = presets.validation_interval(epochs)
        return trainer

    def spread_over(self, devices: int) -> None:
        """Set `batch_size` and `epochs`. The devices share one batch, unless the user gave the table theirs."""
        settings = partial(RECIPES[self.name], self.data, self._picks)
        given = None if self.data.batch_size == self._chosen_batch_size else self.data.batch_size
        self.batch_size = given or math.ceil(settings(None).batch_size / devices)
        self.epochs = settings(self.batch_size * devices).epochs
        if given is None:
            self.data.batch_size = self._chosen_batch_size = self.batch_size
        if devices > 1 and self._variable:
            shared_picks.save(self._variable, self._picks)
