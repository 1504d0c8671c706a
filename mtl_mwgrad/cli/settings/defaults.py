"""The defaults that the `--init_from` file gives a run, and the line that says what a recipe came to."""

import logging

from mtl_mwgrad.checkpoints import Checkpoint
from mtl_mwgrad.checkpoints.restoring import require_model_of
from mtl_mwgrad.checkpoints.specs import class_name
from mtl_mwgrad.checkpoints.trust import require_buildable
from mtl_mwgrad.cli.settings import network_spec
from mtl_mwgrad.cli.settings.config_files import Settings
from mtl_mwgrad.cli.settings.model_class import model_class

log = logging.getLogger(__name__)


def of_origin(checkpoint: Checkpoint, asked: Settings) -> Settings:
    """The networks of the checkpoint that is fine-tuned. One that cannot be taken must be among those `asked` for."""
    stored = checkpoint["recipe"]["model"]
    require_model_of(checkpoint, model_class(asked["model"].get("class_path"))._shipped_class())
    model = {key: stored[key] for key in ("num_particles", "feature_dim") if key in stored}
    for role in (*network_spec.ROLES, "make_network", "adapters"):
        if stored.get(role) is None:
            continue
        try:
            model[role] = _as_setting(stored[role])
        except ValueError as error:
            is_replaced = asked["model"][role] and asked["model"][role].get("class_path")
            if not is_replaced:
                raise ValueError(f"The checkpoint's {role} cannot be taken: {error}. Or set model.{role}.") from None
    return {"model": model}


def _as_setting(stored: object) -> Settings:
    require_buildable(stored)
    # The parser would import a bare path, which the trust check takes for text.
    if not (isinstance(stored, dict) and isinstance(stored.get("class_path"), str)):
        raise ValueError("it is no class with its arguments. Use another checkpoint")
    return {key: value for key, value in stored.items() if key != "factory"}


def announce_recipe(settings: Settings) -> None:
    """Say what the run will use, whether the recipe or the user chose it."""
    if settings["recipe"] == "none":
        return
    model = settings["model"]
    trainer = settings["trainer"]
    parts = []
    if model["backbone"]:
        parts.append(class_name(model["backbone"]))
    if model["adapters"]:
        parts.append(_as_call(model["adapters"], "rank", "last_layers"))
    parts += [
        f"{model['num_particles']} × {_as_call(model['trunk'])}",
        _as_call(model["optimizer"], "lr", "weight_decay"),
        f"temperature {model['temperature']:g}",
        f"{trainer['max_epochs']} epochs" if trainer["max_steps"] == -1 else f"{trainer['max_steps']} steps",
    ]
    log.info("Recipe %s: %s. Flags override it.", settings["recipe"], ", ".join(parts))


def _as_call(spec: Settings | str | None, *names: str) -> str:
    """Such as `AdamW(lr=0.005)`, with the arguments of these `names`, or with all."""
    arguments = spec.get("init_args", {}) if isinstance(spec, dict) else {}
    shown = [f"{name}={_shortened(value)}" for name, value in arguments.items() if name in names or not names]
    return f"{class_name(spec)}({', '.join(shown)})"


def _shortened(value: object) -> object:
    return f"[{len(value):,} values]" if isinstance(value, list) and len(value) > 8 else value
