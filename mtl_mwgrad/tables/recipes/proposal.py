"""What a table proposes to `mwgrad train`: a new `TableRecipe` as a config, or what a resumed run was given."""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.specs import class_name
from mtl_mwgrad.data.run_request import SETTLED, RunRequest
from mtl_mwgrad.tables.recipes import finetune, presets
from mtl_mwgrad.tables.recipes.settings import Config, Picks, RecipeSettings, spec
from mtl_mwgrad.tables.recipes.table import Table
from mtl_mwgrad.tables.recipes.table_recipe import TableRecipe, recipe_settings

#: The classes that take the recipe's arguments. If the user chose another, the parser would pass it those too.
_SUITED_CLASSES = {"weighting": ("ProjectedGradient",), "optimizer": ("AdamW", "Muon")}


def propose(table: Table, run: RunRequest) -> Config:
    """The config that lies beneath the user's own. The `table` takes the arguments that the recipe settles."""
    name = _recipe_name(table, run)
    earlier_data = data_arguments(run.earlier or {})
    if name in finetune.NAMES:
        table.finetune_encoders()
    if table.mirror is None:
        table.mirror = earlier_data.get("mirror")
    if name == "none" and earlier_data.get("stratify") is False:
        table.stratify = False  # a resumed run keeps its split, even if the command does not say so again
    needs_table = run.trains or (name != "none" and run.earlier is None)
    if run.origin and run.checkpoint is None and needs_table:
        table.fine_tune_from(run.origin)
    if name == "none":
        return {SETTLED: {"stratify": table.stratify, "mirror": table.mirror}}

    if run.earlier is None:
        recipe = _new_recipe(table, name, run)
        name = recipe.name
        settings = recipe.spread_over(run.devices)
    else:
        settings = _resumed_settings(table, name, run.earlier, run.checkpoint)
    table.batch_size = settings.batch_size
    table.finetune = name in finetune.NAMES
    return {
        "recipe": name,
        "model": _model_config(settings, run.asked["model"]),
        "trainer": settings.for_trainer(run.asked["trainer"]),
        SETTLED: _settled_arguments(table),
    }


def _recipe_name(table: Table, run: RunRequest) -> str:
    """The recipe that the command, the run to resume or `--init_from` names. It is `auto` if the table must decide."""
    if run.asked["recipe"] != "auto":
        return run.asked["recipe"]
    if table.image_column or run.asked["model"]["backbone"]:
        return "none"
    # A checkpoint that was trained in Python names no recipe.
    if run.earlier is not None:
        name = run.earlier.get("recipe", "none")
        # `--ckpt_path last` tries the config.yaml of every run, and fine-tuning would refuse a table without photos.
        is_saved_config = "trainer" in run.earlier
        if name in finetune.NAMES and is_saved_config and not _is_same_table(run.earlier, run.asked):
            return "none"
        return name
    if run.origin:
        return run.origin.get("run", {}).get("recipe", "none")
    return "auto"


def _is_same_table(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return all(data_arguments(first).get(key) == data_arguments(second).get(key) for key in ("path", "targets"))


def _new_recipe(table: Table, name: str, run: RunRequest) -> TableRecipe:
    # A subclass may lack an argument. The run could not record a trial's choice for it, so none is made.
    recorded = data_arguments(run.asked)
    is_quick_check = run.asked["trainer"]["fast_dev_run"]
    if table.log_targets is None and (run.origin or is_quick_check or "log_targets" not in recorded):
        table.log_targets = []
    if table.components is None and "components" not in recorded:
        table.components = 0
    if is_quick_check and name == "auto" and not table.schema.finetuned:
        name = "noisy"
    return TableRecipe(table, name, on_first_rank=run.on_first_rank)


def _resumed_settings(
    table: Table, name: str, earlier: Mapping[str, Any], checkpoint: Mapping[str, Any] | None
) -> RecipeSettings:
    """The recipe `name`, with all that depends on the table taken from the `earlier` settings.

    The table may have grown since. `earlier` may lack any entry: it may come from a checkpoint that was trained in
    Python, or, without a `checkpoint`, from some other run that `--ckpt_path last` is comparing with the command.
    """
    earlier_data = data_arguments(earlier)
    earlier_model = earlier.get("model") or {}
    trunk = earlier_model.get("trunk")
    trunk_arguments: Config = {}
    if isinstance(trunk, dict):
        trunk_arguments = trunk.get("init_args") or {}
    if table.log_targets is None:
        table.log_targets = earlier_data.get("log_targets") or []
    if table.components is None:
        table.components = earlier_data.get("components")
    picks = Picks(name, table.log_targets, trunk_arguments.get("input_scales"))
    temperature = earlier_model.get("temperature", 0.0)
    batch_size = table.batch_size or earlier_data.get("batch_size")
    epochs = (earlier.get("trainer") or earlier).get("max_epochs")

    # A preset is worked out without reading the table, unless the batch size or the length has to be chosen anew.
    if name in presets.PRESETS and (checkpoint is None or (batch_size and epochs)):
        model = presets.model_settings(picks, temperature, trunk_arguments.get("embedded", 0))
        return RecipeSettings(model, batch_size or 1, epochs or 1)

    if checkpoint:
        table.continue_from(checkpoint)
    anew = recipe_settings(table, picks, batch_size)
    model = anew.model | {"temperature": temperature}
    if class_name(trunk) == "PyramidDecoder":  # a run whose maps share one decoder keeps it
        model["trunk"] = spec("PyramidDecoder")
    return RecipeSettings(model, anew.batch_size, epochs or anew.epochs)


def _model_config(settings: RecipeSettings, asked_model: Mapping[str, Any]) -> Config:
    """The recipe's arguments of the model, without those that do not go with the classes that the user chose."""
    model = settings.for_model(asked_model["priorities"])
    for key, suited in _SUITED_CLASSES.items():
        if class_name(asked_model[key]) not in suited:
            del model[key]
    return model


def _settled_arguments(table: Table) -> dict[str, Any]:
    settled: dict[str, Any] = {
        "batch_size": table.batch_size,
        "log_targets": table.log_targets,
        "finetune": table.finetune,
        "mirror": table.mirror,
    }
    if table.components:
        settled["components"] = table.components
    return settled
