"""Rebuilding a model from a checkpoint, and loading a stored state into one."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn, TypeVar

import torch
from torch import nn

from mtl_mwgrad.checkpoints import Checkpoint, Spec, State, encoder_state
from mtl_mwgrad.checkpoints.argument_types import shipped_module
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout, transferred
from mtl_mwgrad.checkpoints.specs import build, typed
from mtl_mwgrad.checkpoints.subclasses import stored_arguments, stored_class
from mtl_mwgrad.checkpoints.trust import is_unsaved, require_buildable
from mtl_mwgrad.checks import quoted
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tasks.binary import Binary

log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=nn.Module)
#: How the keys of a state dict begin that do not belong to a subclass.
_SHIPPED_PARTS = ("ensemble.", "flow.", "head_estimator.")
#: The entry of a state dict from which the frozen network of a `ParticleModule` with adapters was drawn.
_RANDOM_STATE = "ensemble.random_state"


def rebuild_model(
    checkpoint: Checkpoint, cls: type[Model], base: type, strict: bool | None = True, **arguments: object
) -> Model:
    """The model in an admitted checkpoint, in evaluation mode.

    Args:
        cls: The class to build. If it is `base`, the class that the checkpoint names is built.
        base: This package's class that `cls` is, or derives from.
        strict: As in `load`. None means True, as it does to Lightning.
        arguments: They replace the stored arguments.
    """
    is_strict = strict is not False
    recipe = checkpoint["recipe"]
    state = checkpoint["state_dict"]
    require_model_of(checkpoint, base)
    if cls is base:
        cls = stored_class(checkpoint, base)
    encoder: Any = arguments.pop("input_encoder", None) or built("encoder", recipe["encoder"])
    specs, saved_values = stored_arguments(checkpoint, cls, base)
    model: Any = construct(cls, specs, saved_values | arguments, state.get(_RANDOM_STATE))
    if cls is not base and "particle" in (recipe.get("subclass") or {}):
        model = model.particle(recipe["subclass"]["particle"])
    if isinstance(model.ensemble, Ensemble):
        model.ensemble.encoder = encoder
        model.to(state["flow.weights"].dtype)
    elif state["flow.weights"].dtype == torch.float64:
        model.double()  # `to` would drop the imaginary part of complex weights
    # A subclass that fine-tunes a plain model would look in vain for the entries that its own hook saves.
    if is_strict or "subclass" in recipe:
        model.on_load_checkpoint(checkpoint)
    load_state(model, checkpoint, is_strict)
    model.modules_to_train = [name for name, module in model.named_modules() if module.training]
    return model.eval()


def require_model_of(checkpoint: Checkpoint, base: type) -> None:
    stored = shipped_module(checkpoint["recipe"]).__name__
    if stored != base.__name__:
        raise ValueError(f"The checkpoint's model is a {stored}, and no {base.__name__}. Open it with load(path).")


def construct(
    cls: type[Model], specs: Mapping[str, Spec], given: Mapping[str, object], random_state: torch.Tensor | None = None
) -> Model:
    """Call `cls` with the `given` arguments, and with what the `specs` describe for the others."""
    arguments = dict(given)
    for name, spec in specs.items():
        if name not in arguments:
            arguments[name] = _built_argument(name, spec)
    with torch.random.fork_rng(devices=[]):  # the initial values are overwritten, so leave the caller's seed alone
        if random_state is not None:
            torch.set_rng_state(random_state)
        try:
            return cls(**typed(cls, arguments))
        except TypeError as error:
            raise ValueError(f"The checkpoint's model cannot be built: {error}") from error


def load_state(model: Any, checkpoint: Checkpoint, strict: bool = True) -> None:
    """Load the checkpoint's state and its calibration. If not `strict`, the backbone and the trunks must still fit."""
    state = checkpoint["state_dict"]
    try:
        if not strict:
            state = model._state_for_fine_tuning(state)
        missing, unexpected = model.load_state_dict(state, strict)
    except RuntimeError as error:
        first_fault = str(error).splitlines()[1].strip()[:200]
        raise _misfit(first_fault, strict) from None
    if missing or unexpected:
        raise _misfit(f"{quoted([*missing, *unexpected], 2)} are in only one", strict)
    model.calibration = checkpoint.get("calibration") if strict else None


def _misfit(fault: str, strict: bool) -> ValueError:
    arguments = "networks and tasks" if strict else "networks and num_particles"
    return ValueError(f"The checkpoint does not fit the model ({fault}). Use its own {arguments}.")


def for_fine_tuning(stored: State, current: State, ensemble: Ensemble) -> State:
    """The state from which a model with other tasks starts, whose own state is `current`.

    The encoder's state is always the stored one, so the model reads its inputs as before and knows its earlier rows.
    """
    state, kept = transferred(stored, encoder_state.without(current), ensemble)
    networks = "trunks" if ensemble.backbone is None else "backbone and trunks"
    new = [name for name in ensemble.names if name not in kept]
    # This is logged as a warning because Python shows no lower level by default.
    log.warning("Kept the checkpoint's %s. Heads kept: %s. New heads: %s.", networks, quoted(kept), quoted(new))
    for key in stored.keys() & state.keys():
        is_of_subclass = not key.startswith(_SHIPPED_PARTS)
        fits = getattr(stored[key], "shape", None) == getattr(state[key], "shape", None)
        if key.startswith("ensemble.encoder.") or (is_of_subclass and fits):
            state[key] = stored[key]
    return state | encoder_state.only(stored)


def keep_positive_classes(ensemble: Ensemble, state: State) -> None:
    """Where a new table has guessed the other positive class of a binary task, go back to the one that was learnt."""
    if LAYOUT not in state:
        return
    stored_classes = stored_layout(state)["classes"]
    for name, task in ensemble.tasks.items():
        if not isinstance(task, Binary):
            continue
        is_from_table = task.constructor_keywords["prior"] is not None
        if is_from_table and stored_classes.get(name) == task.classes[::-1]:
            task.name_classes(stored_classes[name])
            log.warning("%s: the checkpoint's positive class is %r, and it stays so.", name, task.classes[1])


def complete_averaged_state(checkpoint: Checkpoint, model: nn.Module) -> None:
    """Weight averaging saves a copy of the model in which only the parameters and `buffers()` have kept up.

    This takes all other entries of the state dict from the model that is being trained.
    """
    if "current_model_state" not in checkpoint:
        return
    averaged = {id(tensor) for tensor in [*model.parameters(), *model.buffers()]}
    state = dict(checkpoint["current_model_state"])
    for name, value in model.state_dict(keep_vars=True).items():
        if id(value) in averaged:
            state[name] = checkpoint["state_dict"][name]
    checkpoint["state_dict"] = state


def built(name: str, spec: Spec) -> Any:
    """Build a part of an admitted checkpoint. An error calls that part `name`."""
    try:
        require_buildable(spec)
    except ValueError as error:
        raise ValueError(f"The checkpoint's {name} was not loaded: {error}.") from None
    try:
        return build(spec)
    except TypeError as error:
        raise ValueError(f"The checkpoint's {name} cannot be built: {error}") from error


def _built_argument(name: str, spec: Spec) -> object:
    is_one_function = isinstance(spec, dict) and (is_unsaved(spec) or isinstance(spec.get("class_path"), str))
    if name == "losses" and isinstance(spec, dict) and not is_one_function:
        return {key: _built_or_refusing(f"loss {key!r}", loss) for key, loss in spec.items()}
    if name in ("optimizer", "lr_scheduler", "losses"):
        return _built_or_refusing(name, spec)
    return built(name, spec)


def _built_or_refusing(name: str, spec: Spec) -> object:
    """For a function that only training calls. If it cannot be built, the error waits until it is called."""
    try:
        return built(name, spec)
    except ValueError as error:
        return partial(_refuse, str(error))


def _refuse(message: str, *arguments: object) -> NoReturn:
    raise ValueError(message)
