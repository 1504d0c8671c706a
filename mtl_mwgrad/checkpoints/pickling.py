"""What the pickle of a model holds: its checkpoint, and beside that whatever the checkpoint cannot rebuild.

To find out what that is, `stored_model` builds a twin from the checkpoint and compares the two. For a model that is as
its shipped parts made it there is nothing, so its pickle is plain data and tensors, whatever this package's layout. A
user's own networks, hooks and attributes are pickled as themselves.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from types import SimpleNamespace
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import Checkpoint, Spec, State, differences, encoder_state
from mtl_mwgrad.checkpoints.differences import BACKBONE, ENCODER, Attributes, SameClass, children, is_within, walk
from mtl_mwgrad.checkpoints.formats.upgrading import upgrade
from mtl_mwgrad.checkpoints.restoring import built, construct
from mtl_mwgrad.checkpoints.specs import Factory, arguments_of, build, describe, needs_no_trust, was_built
from mtl_mwgrad.pickled_names import is_ours, is_public

#: These read their weights from files, which may not be there where the pickle is opened.
_PRETRAINED = ("mtl_mwgrad.TextBackbone", "mtl_mwgrad.ImageBackbone")
#: It holds the place of a trunk that is pickled as itself.
_NO_TRUNK = {"class_path": "torch.nn.Identity", "factory": True}


class StoredModel(TypedDict):
    """The keys of the last three are the paths of modules."""

    checkpoint: Checkpoint
    #: The constructor's arguments that replace the checkpoint's: specs, with a user's objects in them as they are.
    arguments: dict[str, Spec]
    #: The backbone, if no spec can stand for it.
    backbone: nn.Module | None
    is_training: bool
    #: The modules that are pickled as themselves.
    replaced: dict[str, nn.Module]
    #: For a module that the model holds in two places, the first place.
    aliases: dict[str, str]
    #: The attributes to set in the rebuilt modules.
    attributes: dict[str, Attributes]


def stored_model(
    attributes: Attributes,
    checkpoint: Checkpoint,
    arguments: dict[str, Spec],
    cls: type[nn.Module],
    same_class: SameClass = differences.has_same_class,
) -> StoredModel:
    """What the pickle of a model holds.

    Args:
        attributes: The model's, as `__getstate__` gives them.
        checkpoint: The model's, in today's format. Its state dict holds the very parameters, so that ties last.
        arguments: The constructor's arguments, but for the trunk and the backbone, that the checkpoint cannot build.
        cls: This package's class that the model is, or derives from. A subclass's constructor is not run again.
        same_class: Whether a module is of its twin's class.
    """
    model = SimpleNamespace(**attributes)
    ensemble = children(model)["ensemble"]
    specs = checkpoint["recipe"]["model"]
    stored = StoredModel(
        checkpoint=checkpoint,
        arguments=arguments | _trunk_arguments(ensemble, specs),
        backbone=_stored_backbone(ensemble, specs),
        is_training=attributes["training"],
        replaced={},
        aliases={},
        attributes={},
    )
    twin = _constructed(stored, cls)
    replaced = differences.replaced_modules(model, twin, same_class)
    replaced = {path: module for path, module in replaced.items() if not is_within(path, _given_whole(stored))}
    rebuilt = {path: module for path, module in walk(model) if not is_within(path, replaced)}
    first_places = {id(module): path for path, module in reversed(rebuilt.items())}
    for path, module in replaced.items():
        if id(module) in first_places:
            stored["aliases"][path] = first_places[id(module)]
        else:
            stored["replaced"][path] = module

    checkpoint["state_dict"] = _entries_to_load(stored, twin)
    _load(twin, stored, own_encoder=None)
    twins = dict(walk(twin))
    for path, module in rebuilt.items():
        if path in twins and not is_within(path, _given_whole(stored)):
            changed = differences.changed_attributes(module, twins[path], is_model=module is model)
            if changed:
                stored["attributes"][path] = changed
    return stored


def restored_model(stored: StoredModel, cls: type[nn.Module]) -> Any:
    """A `cls` that has all the attributes of the model that was pickled, those of its subclass too."""
    upgrade(stored["checkpoint"])
    state = stored["checkpoint"]["state_dict"]
    model = _constructed(stored, cls)
    _load(model, stored, own_encoder=stored["replaced"].get(ENCODER))
    with _without_given_backbone(model, stored):
        model.to(state["flow.weights"].device)
    take_tensors(model, state)
    for path, attributes in stored["attributes"].items():
        vars(model.get_submodule(path)).update(attributes)
    for path, module in stored["replaced"].items():
        _set_module(model, path, module)
    for path, first_place in stored["aliases"].items():
        _set_module(model, path, model.get_submodule(first_place))
    return model


def portable(value: object) -> Spec:
    """A spec as far as `value` is made of this package's and torch's classes, with all else in it as it is."""
    spec = describe(value)
    was_imported_before = isinstance(value, Factory) or (is_public(type(value)) and was_built(value))
    if needs_no_trust(spec) or was_imported_before:
        return spec
    if type(value) is dict:
        return {key: portable(item) for key, item in value.items()}
    if is_public(type(value)) and "init_args" in spec:
        return spec | {"init_args": portable(dict(arguments_of(value) or {}))}
    return value


# What the constructor is given


def _can_rebuild(network: Spec) -> bool:
    return needs_no_trust(network) and not any(name in str(network) for name in _PRETRAINED)


def _trunk_arguments(ensemble: object, specs: dict[str, Spec]) -> dict[str, Spec]:
    if _can_rebuild(specs["trunk"]):
        return {}
    # A lambda has no spec, but a shipped trunk that it has made can describe itself.
    trunk = next(iter(children(children(ensemble)["trunks"]).values()))
    if specs.get("adapters"):
        trunk = children(trunk).get("trunk")
    if is_public(type(trunk)) and _can_rebuild(describe(trunk)):
        return {"trunk": describe(trunk) | {"factory": True}}
    return {"trunk": _NO_TRUNK, "feature_dim": vars(ensemble)["feature_dim"]}


def _stored_backbone(ensemble: object, specs: dict[str, Spec]) -> nn.Module | None:
    backbone = children(ensemble).get("backbone")
    if backbone is not None and specs.get("adapters"):  # no state dict holds its weights
        return without_our_hooks(backbone)
    return None if _can_rebuild(specs["backbone"]) else backbone


def _given_whole(stored: StoredModel) -> list[str]:
    """The adapters hook into the backbone's layers, so there the constructor must be given the real backbone."""
    return [BACKBONE] if stored["checkpoint"]["recipe"]["model"].get("adapters") else []


def without_our_hooks(network: nn.Module) -> nn.Module:
    """A copy that shares the network's tensors. The constructor adds the hooks again."""
    shared: list[object] = [*network.parameters(), *network.buffers()]
    for layer in network.modules():
        shared += [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]
    copy = deepcopy(network, {id(value): value for value in shared})
    for layer in copy.modules():
        for hooks in (layer._forward_pre_hooks, layer._forward_hooks):
            for key, hook in list(hooks.items()):
                if is_ours(hook.func if isinstance(hook, partial) else hook):
                    del hooks[key]
                    layer._forward_hooks_with_kwargs.pop(key, None)
    return copy


class _SizesOf(nn.Module):
    """Holds the place of a backbone, and tells the trunk's factory what that backbone would."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.feature_dim = getattr(backbone, "feature_dim", None)
        self.stage_channels = getattr(backbone, "stage_channels", None)


# Rebuilding


def _constructed(stored: StoredModel, cls: type[nn.Module]) -> Any:
    """The constructor never sees a network that is pickled as itself, because it might change that."""
    recipe = stored["checkpoint"]["recipe"]
    given = build(stored["arguments"])
    if stored["backbone"] is not None:
        make_backbone = without_our_hooks if _given_whole(stored) else _SizesOf
        given["backbone"] = partial(make_backbone, stored["backbone"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user has seen them when the model was first made
        model: Any = construct(cls, recipe["model"], given)
    model.spec |= recipe["model"]
    model.subclass_spec = recipe.get("subclass")
    return model


def _not_loaded(stored: StoredModel) -> list[str]:
    """The paths of the modules that bring their own tensors."""
    return [*stored["replaced"], *stored["aliases"], *_given_whole(stored)]


def _entries_to_load(stored: StoredModel, twin: nn.Module) -> State:
    state = stored["checkpoint"]["state_dict"]
    not_loaded = _not_loaded(stored)
    of_twin = {key: value for key, value in state.items() if is_within(key, children(twin))}
    return {key: value for key, value in of_twin.items() if not is_within(key, not_loaded)} | encoder_state.only(state)


def _load(model: Any, stored: StoredModel, own_encoder: nn.Module | None) -> None:
    """A user's own encoder takes part, because it may derive from a shipped one, whose state the checkpoint has."""
    checkpoint = stored["checkpoint"]
    not_loaded = _not_loaded(stored)
    if ENCODER not in not_loaded:
        model.ensemble.encoder = built("encoder", checkpoint["recipe"]["encoder"])
    dtype = checkpoint["state_dict"]["flow.weights"].dtype
    with _without_given_backbone(model, stored):
        model.train(stored["is_training"])
        if dtype != model.flow.weights.dtype:
            model.to(dtype)
    if own_encoder is not None:
        model.ensemble.encoder = own_encoder
    left_as_built = {key: value for key, value in model.state_dict().items() if is_within(key, not_loaded)}
    model.load_state_dict(checkpoint["state_dict"] | left_as_built)
    model.calibration = checkpoint["calibration"]


@contextmanager
def _without_given_backbone(model: Any, stored: StoredModel) -> Iterator[None]:
    """A backbone that was given whole keeps its own mode, precision and device."""
    backbone = model.ensemble.backbone
    if _given_whole(stored):
        model.ensemble.backbone = None
    yield
    model.ensemble.backbone = backbone


def take_tensors(model: nn.Module, state: State) -> None:
    """Let the model hold the stored tensors themselves, in place of the copies that it has loaded.

    So each keeps its dtype and whether it is frozen, and stays tied to whatever else in the pickle holds it.
    """
    tensors = [*model.named_parameters(remove_duplicate=False), *model.named_buffers(remove_duplicate=False)]
    for key, copy in tensors:
        stored = state.get(key)
        if isinstance(stored, Tensor) and isinstance(stored, type(copy)) and torch.equal(stored.to(copy), copy):
            path, _, name = key.rpartition(".")
            setattr(model.get_submodule(path), name, stored)


def _set_module(model: nn.Module, path: str, module: nn.Module) -> None:
    parent, _, name = path.rpartition(".")
    setattr(model.get_submodule(parent), name, module)
