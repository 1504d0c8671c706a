"""Works out a table's settings, for Python and the command line alike."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint

from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.data.encoder import AdaptingDataModule
from mtl_mwgrad.tables.recipes import finetune, picking, presets
from mtl_mwgrad.tables.recipes.settings import Picks, RecipeSettings, build_model
from mtl_mwgrad.tables.recipes.table import Table
from mtl_mwgrad.training.callbacks.keep_best import KeepBest, WriteBest
from mtl_mwgrad.training.callbacks.same_recipe import SameRecipe
from mtl_mwgrad.training.module import MWGraDModule


class TableRecipe:
    """The model and the Trainer that `mwgrad train` would take for a table.

    ```python
    recipe = TableRecipe(data)
    recipe.trainer().fit(recipe.model(), data)
    ```

    Args:
        data: A `TableDataModule`. If it leaves `batch_size`, `log_targets` or `components` open, the recipe sets them.
        name: noisy, smooth, shallow, plain or precise. By default a short trial on held-out rows decides. With
            finetune or adapters, the encoder of the table's text or photos is trained too.
        on_first_rank: For a job with several ranks: a function that calls its argument on the first rank only, and
            returns the result on every rank. The trial is passed to it. By default each process runs its own trial.
    """

    def __init__(
        self,
        data: Table,
        name: str = "auto",
        *,
        on_first_rank: Callable[[Callable[[], Picks]], Picks] | None = None,
    ) -> None:
        require_choice("recipe", name, ["auto", *presets.PRESETS, *finetune.NAMES])
        _require_table(data, name)
        if name in finetune.NAMES:
            data.finetune_encoders()
        if on_first_rank is not None and picking.needs_trial(data, name):
            picks = on_first_rank(partial(picking.pick, data, name))
        else:
            picks = picking.pick(data, name)

        if data.log_targets is None and picks.log_targets:
            data.learn_on_log_scale(picks.log_targets)
        data.log_targets = picks.log_targets
        if picks.components:
            data.take_components(picks.components)

        self.data = data
        self.name = picks.name
        self.input_scales = picks.input_scales
        self._picks = picks
        self._chosen_batch_size: int | None = None
        self._settings = self.spread_over(devices=1)

    def model(self, **arguments: Any) -> MWGraDModule:
        """A new model. `arguments` of `MWGraDModule` replace the recipe's."""
        config = self._settings.for_model(arguments.get("priorities"))
        return build_model(config, self.data.tasks, self.data.encoder, arguments)

    def trainer(self, **arguments: Any) -> Trainer:
        """A new Trainer. `arguments` of `Trainer` replace the recipe's.

        Its fit ends in the state that validation preferred, which is also its best checkpoint.
        """
        arguments["callbacks"] = self._callbacks(arguments)
        trainer = Trainer(**arguments)
        # Only a Trainer knows how many devices its arguments come to, so the length is set afterwards.
        settings = self.spread_over(trainer.world_size)
        length = {} if arguments.get("fast_dev_run") else settings.for_trainer(arguments)
        if "max_epochs" in length:
            trainer.fit_loop.max_epochs = length["max_epochs"]
        if "check_val_every_n_epoch" in length and "check_val_every_n_epoch" not in arguments:
            trainer.check_val_every_n_epoch = length["check_val_every_n_epoch"]
        return trainer

    def spread_over(self, devices: int) -> RecipeSettings:
        """The settings for so many devices, with the batch size of one device, which the table takes too.

        The devices share the recipe's batch, unless the user has given the table a `batch_size`.
        """
        batch_size = self.data.batch_size
        if batch_size is None or batch_size == self._chosen_batch_size:
            batch_size = math.ceil(recipe_settings(self.data, self._picks, None).batch_size / devices)
            self.data.batch_size = batch_size
            self._chosen_batch_size = batch_size
        settings = recipe_settings(self.data, self._picks, batch_size * devices)
        return settings._replace(batch_size=batch_size)

    def _callbacks(self, arguments: dict[str, Any]) -> list[Callback]:
        """The callbacks among the Trainer's `arguments`, and the recipe's own."""
        given = arguments.get("callbacks") or []
        if isinstance(given, Callback):
            given = [given]
        keeper = KeepBest()
        callbacks = [*given, SameRecipe(self._description()), keeper]

        saves = arguments.get("enable_checkpointing") is not False and not arguments.get("barebones")
        validates = len(self.data.dataset("val")) > 0 and arguments.get("limit_val_batches") != 0
        has_own_checkpoints = any(isinstance(callback, Checkpoint) for callback in given)
        if saves and validates and not has_own_checkpoints:
            callbacks.append(WriteBest(keeper))
        return callbacks

    def _description(self) -> str:
        """The picks in words. The values of the inputs' scales are left out, since their last digits do not matter."""
        description = f"{self.name} with log_targets {self._picks.log_targets}"
        if self._picks.components:
            description += f" and {self._picks.components} components"
        if self.input_scales:
            description += " and scaled inputs"
        return description


def recipe_settings(data: Table, picks: Picks, batch_size: int | None) -> RecipeSettings:
    """The settings of any recipe. `batch_size` is that of all devices together, or None if the recipe may choose it."""
    if picks.name in finetune.NAMES:
        return finetune.settings(data, picks, batch_size)
    return presets.settings(data, picks, batch_size)


def _require_table(data: Table, name: str) -> None:
    if not isinstance(data, AdaptingDataModule) or data.image_column is not None:
        raise ValueError(f"The recipe {name} is for a TableDataModule without an `image_column`. Leave it out.")
