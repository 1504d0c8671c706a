"""The defaults that the `--init_from` file gives a run, and the line that says what a recipe came to."""

import logging
from typing import Any

from mtl_mwgrad.checkpoints.specs import class_name
from mtl_mwgrad.checkpoints.trust import require_buildable
from mtl_mwgrad.cli.settings import network_spec
from mtl_mwgrad.cli.settings.parsing import Settings

log = logging.getLogger(__name__)


def of_origin(checkpoint: dict[str, Any], asked: Settings) -> Settings:
    """The networks of the checkpoint that is fine-tuned."""
    stored = checkpoint["recipe"]["model"]
    model = {key: stored[key] for key in ("num_particles", "feature_dim")}
    for role in (role for role in (*network_spec.ROLES, "adapters") if stored.get(role) is not None):
        try:
            require_buildable(stored[role])
            # The parser would import a bare path, which the trust check takes for text.
            if not (isinstance(stored[role], dict) and isinstance(stored[role].get("class_path"), str)):
                raise ValueError("it is no class with its arguments. Use another checkpoint")
        except ValueError as error:
            if not (asked["model"][role] or {}).get("class_path"):
                raise ValueError(f"The checkpoint's {role} cannot be taken: {error}. Or set model.{role}.") from None
        else:
            model[role] = {key: value for key, value in stored[role].items() if key != "factory"}
    return {"model": model}


def announce_recipe(settings: Settings) -> None:
    """Say what the run will use, whether the recipe or the user chose it."""
    if settings["recipe"] == "none":
        return
    model, trainer = settings["model"], settings["trainer"]
    parts = [
        *([class_name(model["backbone"])] if model["backbone"] else []),
        *([_as_call(model["adapters"], "rank", "last_layers")] if model.get("adapters") else []),
        f"{model['num_particles']} × {_as_call(model['trunk'])}",
        _as_call(model["optimizer"], "lr", "weight_decay"),
        f"temperature {model['temperature']:g}",
        f"{trainer['max_epochs']} epochs" if trainer["max_steps"] == -1 else f"{trainer['max_steps']} steps",
    ]
    log.info("Recipe %s: %s. Flags override it.", settings["recipe"], ", ".join(parts))


def _as_call(spec: Any, *keys: str) -> str:
    arguments = spec.get("init_args", {}) if isinstance(spec, dict) else {}
    shown = ", ".join(f"{key}={_shortened(value)}" for key, value in arguments.items() if key in (keys or arguments))
    return f"{class_name(spec)}({shown})"


def _shortened(value: Any) -> Any:
    return f"[{len(value):,} values]" if isinstance(value, list) and len(value) > 8 else value
