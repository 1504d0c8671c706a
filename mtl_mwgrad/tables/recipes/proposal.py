"""What a table proposes to `mwgrad train`: its recipe as a config, for a new run or for a resumed one."""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints import table_state
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.restoring import built
from mtl_mwgrad.checkpoints.specs import class_name
from mtl_mwgrad.data.run_request import SETTLED, RunRequest
from mtl_mwgrad.tables.encoder import encoder_for
from mtl_mwgrad.tables.recipes import finetune, presets
from mtl_mwgrad.tables.recipes.presets import Picks, RecipeSettings, TableData
from mtl_mwgrad.tables.recipes.table_recipe import RECIPES, TableRecipe
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.record import split_from_plain

#: The classes that take the recipe's arguments. If the user chose another, the parser would pass it those too.
_SUITED = {"weighting": ("ProjectedGradient",), "optimizer": ("AdamW", "Muon")}


def propose(table: TableData, run: RunRequest) -> dict[str, Any]:
    name = _recipe_name(table, run)
    if name in finetune.RECIPES:
        table.finetune_encoders()
    if name == "none" and not data_arguments(run.earlier or {}).get("stratify", True):
        table.stratify = False  # the oldest runs did not stratify
    if table.mirror is None:
        table.mirror = data_arguments(run.earlier or {}).get("mirror")
    if run.origin and run.checkpoint is None and (run.trains or (name != "none" and run.earlier is None)):
        _inherit_schema(table, run.origin)
    if name == "none":
        return {SETTLED: {"stratify": table.stratify, "mirror": table.mirror}}
    name, settings = _new(table, name, run) if run.earlier is None else _resumed(table, name, run.earlier, run)
    table.batch_size, table.finetune = settings.batch_size, name in finetune.RECIPES
    settled = {key: getattr(table, key) for key in ("batch_size", "log_targets", "finetune", "mirror")}
    settled |= {"components": table.components} if table.components else {}
    return {"recipe": name, SETTLED: settled} | _as_config(settings, run.asked)


def _recipe_name(table: TableData, run: RunRequest) -> str:
    """It is `auto` only where the table must decide."""
    asked, earlier = run.asked, run.earlier
    if asked["recipe"] != "auto":
        return asked["recipe"]
    if table.image_column or asked["model"]["backbone"]:
        return "none"
    # The search for the last run compares every config.yaml, and finetune would refuse another run's table.
    if earlier and "trainer" in earlier and earlier.get("recipe") in finetune.RECIPES:
        then, now = data_arguments(earlier), data_arguments(asked)
        return earlier["recipe"] if all(then.get(key) == now.get(key) for key in ("path", "targets")) else "none"
    if earlier is not None:
        return earlier.get("recipe", "none")
    return run.origin.get("run", {}).get("recipe", "none") if run.origin else "auto"


def _new(table: TableData, name: str, run: RunRequest) -> tuple[str, RecipeSettings]:
    is_quick_check = run.asked["trainer"]["fast_dev_run"]
    can_record = "log_targets" in data_arguments(run.asked)  # a subclass may not have the argument
    if table.log_targets is None and (run.origin or is_quick_check or not can_record):
        table.log_targets = []
    if table.components is None and "components" not in data_arguments(run.asked):
        table.components = 0
    if is_quick_check and name == "auto" and not table.schema.finetuned:
        name = "noisy"
    recipe = TableRecipe(table, name, on_first_rank=run.on_first_rank)
    recipe.spread_over(run.devices)
    return recipe.name, RecipeSettings(recipe.model_settings(), recipe.batch_size, recipe.epochs)


def _resumed(table: TableData, name: str, earlier: Mapping[str, Any], run: RunRequest) -> tuple[str, RecipeSettings]:
    """All that depends on the table is taken from the `earlier` settings, as far as those tell.

    The table may have grown since, and the run may have detected other kinds of column than a new one would.
    """
    model, data = earlier.get("model") or {}, data_arguments(earlier)
    trunk = model["trunk"].get("init_args") or {} if isinstance(model.get("trunk"), dict) else {}
    if table.log_targets is None:
        table.log_targets = data.get("log_targets") or []
    if table.components is None:
        table.components = data.get("components")
    picks, temperature = Picks(name, table.log_targets, trunk.get("input_scales")), model.get("temperature", 0.0)
    batch_size = table.batch_size or data.get("batch_size")
    epochs = (earlier.get("trainer") or earlier).get("max_epochs")
    # Without a checkpoint this may be another table's run, which a search is comparing.
    if name in presets.PRESETS and (run.checkpoint is None or (batch_size and epochs)):
        model = presets.model_settings(picks, temperature, trunk.get("embedded", 0))
        return name, RecipeSettings(model, batch_size or 1, epochs or 1)
    if state := (run.checkpoint or {}).get(type(table).__qualname__):
        table.load_state_dict(state)
    anew = RECIPES[name](table, picks, batch_size)  # a run that did not record its length was planned for one device
    if class_name(model.get("trunk")) == "PyramidDecoder":  # an earlier release shared it among several maps too
        anew.model["trunk"] = presets.spec("PyramidDecoder")
    return name, RecipeSettings(anew.model | {"temperature": temperature}, anew.batch_size, epochs or anew.epochs)


def _as_config(settings: RecipeSettings, asked: Mapping[str, Any]) -> dict[str, Any]:
    """Less what does not go with the settings that were `asked` for."""
    unsuited = [key for key, suited in _SUITED.items() if class_name(asked["model"][key]) not in suited]
    model = {key: value for key, value in settings.model.items() if key not in unsuited}
    model = presets.suited_to(model, asked["model"]["priorities"])
    given = asked["trainer"]
    trainer: dict[str, Any] = {}
    if given["max_steps"] == -1:
        trainer["max_epochs"] = settings.epochs if given["max_epochs"] is None else given["max_epochs"]
        if given["val_check_interval"] is None:
            trainer["check_val_every_n_epoch"] = presets.validation_interval(trainer["max_epochs"])
    return {"model": model, "trainer": trainer}


def _inherit_schema(table: TableData, checkpoint: Mapping[str, Any]) -> None:
    """The table keeps the checkpoint's inputs, and each target whose head can go on with it."""
    plain_schema, plain_split = table_state.unpacked(checkpoint["state_dict"])
    schema = None if plain_schema is None else Schema.from_plain(plain_schema)
    split = None if plain_split is None else split_from_plain(plain_split)
    encoder = built("encoder", checkpoint["recipe"]["encoder"]) if schema is None else encoder_for(schema)
    table.adopt(encoder, {}, split)
    refitted = {column.name: column for column in table.schema.targets}
    stored = [column for column in schema.targets if column.name in refitted] if schema else []
    table.adopt(encoder, {column.name: column.task() for column in stored if column.suits(refitted[column.name])})
