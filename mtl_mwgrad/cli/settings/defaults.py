"""Configs that the user's configs and flags override: a table's recipe, and the networks of the `--init_from` file."""

import logging
from typing import Any

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.checkpoints.trust import require_buildable
from mtl_mwgrad.cli.settings import network_spec
from mtl_mwgrad.cli.settings.parsing import Settings
from mtl_mwgrad.tables.recipes.presets import validation_interval

log = logging.getLogger(__name__)

#: The classes that take the recipe's arguments. If the user chose another, the parser would pass it those too.
_SUITED = {"weighting": ("ProjectedGradient",), "optimizer": ("AdamW", "Muon")}


def of_recipe(model: Settings, epochs: int, asked: Settings) -> Settings:
    """A recipe's `model` settings and `epochs`, less what does not go with the settings that were `asked` for."""
    model, weighting = dict(model), asked["model"]["weighting"]
    if weighting is not None:  # so that a plain ensemble stays plain
        model["normalize_gradients"] = build(weighting).adaptive
    for key, suited in _SUITED.items():
        if _class_name(asked["model"][key]) not in suited:
            del model[key]
    given = asked["trainer"]
    # bfloat16 would blur a precise fit. Only a backbone is large enough to gain from it.
    trainer: dict[str, Any] = {} if given["plugins"] or "backbone" in model else {"precision": "32-true"}
    if given["max_steps"] == -1:
        trainer["max_epochs"] = epochs if given["max_epochs"] is None else given["max_epochs"]
        if given["val_check_interval"] is None:
            trainer["check_val_every_n_epoch"] = validation_interval(trainer["max_epochs"])
    return {"model": model, "trainer": trainer}


def of_origin(checkpoint: dict[str, Any], asked: Settings) -> Settings:
    """The networks of the checkpoint that is fine-tuned."""
    stored = checkpoint["recipe"]["model"]
    model = {key: stored[key] for key in ("num_particles", "feature_dim")}
    for role in (role for role in network_spec.ROLES if stored[role] is not None):
        try:
            require_buildable(stored[role])
        except ValueError as error:
            if not (asked["model"][role] or {}).get("class_path"):
                raise ValueError(f"The checkpoint's {role} was not taken: {error}. Or set model.{role}.") from None
        else:
            model[role] = {key: value for key, value in stored[role].items() if key != "factory"}
    return {"model": model}


def announce_recipe(settings: Settings) -> None:
    """Say what the run will use, whether the recipe or the user chose it."""
    if settings["recipe"] == "none":
        return
    model, trainer = settings["model"], settings["trainer"]
    parts = [
        *([_class_name(model["backbone"])] if model["backbone"] else []),
        f"{model['num_particles']} × {_as_call(model['trunk'])}",
        _as_call(model["optimizer"], "lr", "weight_decay"),
        f"temperature {model['temperature']:g}",
        f"{trainer['max_epochs']} epochs" if trainer["max_steps"] == -1 else f"{trainer['max_steps']} steps",
    ]
    log.info("Recipe %s: %s. Flags override it.", settings["recipe"], ", ".join(parts))


def _class_name(spec: Any) -> str:
    return str(spec.get("class_path") if isinstance(spec, dict) else spec).rpartition(".")[2]


def _as_call(spec: Any, *keys: str) -> str:
    arguments = spec.get("init_args", {}) if isinstance(spec, dict) else {}
    shown = ", ".join(f"{key}={_shortened(value)}" for key, value in arguments.items() if key in (keys or arguments))
    return f"{_class_name(spec)}({shown})"


def _shortened(value: Any) -> Any:
    return f"[{len(value):,} values]" if isinstance(value, list) and len(value) > 8 else value
