"""Rebuilding a model and its data from a checkpoint."""

import inspect
import logging
from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn

import torch
from torch import nn

from mtl_mwgrad.checkpoints import table_state
from mtl_mwgrad.checkpoints.data_settings import is_left_out
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout, transferred
from mtl_mwgrad.checkpoints.specs import build, resolve, typed
from mtl_mwgrad.checkpoints.subclasses import stored_arguments, stored_class
from mtl_mwgrad.checkpoints.trust import require_buildable
from mtl_mwgrad.checks import quoted, suggestion
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.tasks.binary import Binary

log = logging.getLogger(__name__)


def rebuild_model(checkpoint: dict[str, Any], cls: Any, base: Any, strict: bool | None = True, **arguments: Any) -> Any:
    """`cls` is a subclass, or `base` (`MWGraDModule`) for the stored class. `arguments` replace the stored ones."""
    if cls is base:
        cls = stored_class(checkpoint, base)
    encoder = arguments.pop("input_encoder", None) or built("encoder", checkpoint["recipe"]["encoder"])
    specs, values = stored_arguments(checkpoint, cls, base)
    arguments = values | arguments
    for name, spec in ((name, spec) for name, spec in specs.items() if name not in arguments):
        if name == "losses" and isinstance(spec, dict):
            arguments[name] = {key: _built_or_refusing(f"loss {key!r}", loss) for key, loss in spec.items()}
        else:
            arguments[name] = (_built_or_refusing if name in ("optimizer", "lr_scheduler") else built)(name, spec)
    with torch.random.fork_rng(devices=[]):  # the initial values are overwritten: leave the caller's seed alone
        try:
            model = cls(**typed(cls, arguments))
        except TypeError as error:
            raise ValueError(f"The checkpoint's model cannot be built: {error}") from error
    if cls is not base and "particle" in (subclass := checkpoint["recipe"].get("subclass") or {}):
        model = model.particle(subclass["particle"])
    model.ensemble.encoder = encoder
    model.to(checkpoint["state_dict"]["flow.weights"].dtype)
    if strict is not False or "subclass" in checkpoint["recipe"]:  # or else the hook may miss its own entries
        model.on_load_checkpoint(checkpoint)
    load_state(model, checkpoint, strict is not False)
    model.modules_to_train = [name for name, module in model.named_modules() if module.training]
    return model.eval()


def load_state(model: Any, checkpoint: dict[str, Any], strict: bool = True) -> None:
    """If not `strict`, the backbone and the trunks must still fit."""
    state = checkpoint["state_dict"]
    try:
        state = state if strict else for_fine_tuning(state, model.state_dict(), model.ensemble)
        missing, unexpected = model.load_state_dict(state, strict)
        detail = f"{quoted([*missing, *unexpected], 2)} are in only one" if missing or unexpected else None
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:200]
    if detail:
        cure = "trunk and tasks" if strict else "backbone, trunk and num_particles"
        raise ValueError(f"The checkpoint does not fit the model ({detail}). Use its own {cure}.")
    model.calibration = checkpoint.get("calibration") if strict else None


def for_fine_tuning(stored: Mapping[str, Any], current: dict[str, Any], ensemble: Ensemble) -> dict[str, Any]:
    """The model goes on reading tables by the stored schema, and remembers the rows that it has seen."""
    state, kept = transferred(stored, table_state.without(current), ensemble)
    networks = "trunks" if ensemble.backbone is None else "backbone and trunks"
    new = [name for name in ensemble.names if name not in kept]
    # A warning, because Python shows nothing less by default.
    log.warning("Kept the checkpoint's %s. Heads kept: %s. New heads: %s.", networks, quoted(kept), quoted(new))
    for key in stored.keys() & state.keys():
        of_subclass = not key.startswith(("ensemble.", "flow.", "head_estimator."))
        fits = getattr(stored[key], "shape", None) == getattr(state[key], "shape", None)
        if key.startswith("ensemble.encoder.") or (of_subclass and fits):
            state[key] = stored[key]
    return state | table_state.only(stored)


def restore_columns(ensemble: Ensemble, state: Mapping[str, Any]) -> None:
    """What a state dict knows of a table. The stored form of a schema stands for a `TableEncoder`."""
    ensemble.loaded_table_state = table_state.only(state)
    if any(table_state.unpacked(state)) or getattr(ensemble.encoder, "split_record", None):
        resolve("mtl_mwgrad.TableEncoder").restore(ensemble)
    stored_classes = stored_layout(state)["classes"] if LAYOUT in state else {}
    for name, task in ensemble.tasks.items():
        # A task with a prior is a table's, which has only guessed the positive class. The weights know it.
        if not isinstance(task, Binary) or task.constructor_keywords["prior"] is None:
            continue
        if stored_classes.get(name) == task.classes[::-1]:
            task.name_classes(stored_classes[name])
            log.warning("%s: the checkpoint's positive class is %r, and it stays so.", name, task.classes[1])


def unaverage(checkpoint: dict[str, Any], model: nn.Module) -> None:
    """Weight averaging saves a copy of the model in which only the parameters and `buffers()` have kept up."""
    if (current := checkpoint.get("current_model_state")) is not None:
        followed = set(map(id, [*model.parameters(), *model.buffers()]))
        names = [name for name, value in model.state_dict(keep_vars=True).items() if id(value) in followed]
        checkpoint["state_dict"] = dict(current) | {name: checkpoint["state_dict"][name] for name in names}


def rebuild_data(checkpoint: dict[str, Any], overrides: dict[str, Any]) -> Any:
    """The DataModule that the model was trained on, with some of its arguments replaced."""
    spec = checkpoint["recipe"]["data"]
    if spec is None:
        raise ValueError(
            "This model was trained on plain DataLoaders, which a checkpoint does not hold. "
            "Evaluate it in Python: Trainer().test(load(path), loader)."
        )
    in_python = "in Python: Trainer().test(load(path), datamodule)."
    if "class_path" not in spec:
        raise ValueError(
            f"The checkpoint does not know how its {spec.get('unsaved')} was made. That takes an importable class "
            f"that keeps its arguments as attributes or hyperparameters. Evaluate {in_python}"
        )
    kept = {name: value for name, value in spec.get("init_args", {}).items() if name not in overrides}
    if left_out := [name for name, value in kept.items() if is_left_out(value)]:
        raise ValueError(
            f"A checkpoint holds only small settings, so this one lacks its DataModule's {quoted(left_out)}. Give "
            f"{' and '.join(f'--data.{name}' for name in left_out)}, or evaluate {in_python}"
        )
    factory = built("data", spec | {"init_args": kept, "factory": True})
    known = inspect.signature(factory.func).parameters
    for name in overrides.keys() - known:
        raise ValueError(f"{factory.func.__name__} has no --data.{name}.{suggestion(name, known)}")
    datamodule = factory(**overrides if is_shipped(factory.func) else build(overrides))
    if (state := checkpoint.get(type(datamodule).__qualname__)) is not None:
        datamodule.load_state_dict(state)
    return datamodule


def built(name: str, spec: Any) -> Any:
    """The part `name` of an admitted checkpoint."""
    try:
        require_buildable(spec)
    except ValueError as error:
        raise ValueError(f"The checkpoint's {name} was not loaded: {error}.") from None
    try:
        return build(spec)
    except TypeError as error:
        raise ValueError(f"The checkpoint's {name} cannot be built: {error}") from error


def _built_or_refusing(name: str, spec: Any) -> Any:
    """For what a model does not need to predict."""
    try:
        return built(name, spec)
    except ValueError as error:
        return partial(_refuse, str(error))


def _refuse(message: str, *args: Any) -> NoReturn:
    raise ValueError(message)
