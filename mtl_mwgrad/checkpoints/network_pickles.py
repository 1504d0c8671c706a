"""What the pickle of a `ParticleModule` holds: its checkpoint, and the user's own networks and functions."""

import warnings
from typing import Any, TypedDict

from torch import nn

from mtl_mwgrad.checkpoints import Checkpoint, Spec
from mtl_mwgrad.checkpoints.differences import Attributes
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.formats.upgrading import upgrade
from mtl_mwgrad.checkpoints.pickling import portable, take_tensors, without_our_hooks
from mtl_mwgrad.checkpoints.restoring import construct
from mtl_mwgrad.checkpoints.specs import build, needs_no_trust

#: The model's attributes and modules that are objects of this package. The constructor makes them anew.
_REBUILT = ("_modules", "_run", "_format_version", "optimization", "optimized", "ensemble", "flow")


class StoredNetworks(TypedDict):
    checkpoint: Checkpoint
    #: The constructor's arguments that replace the checkpoint's: specs, with a user's objects in them as they are.
    arguments: dict[str, Spec]
    #: Each particle's network, or under adapters the one frozen network.
    networks: list[nn.Module]
    #: The model's other attributes, and a subclass's modules.
    attributes: Attributes
    modules: dict[str, nn.Module]


def stored_networks(model: Any, attributes: Attributes, checkpoint: Checkpoint, objects: Attributes) -> StoredNetworks:
    """`objects` are those of the constructor's arguments that may be a user's own."""
    ensemble = model.ensemble
    state = nn.Module.state_dict(model, keep_vars=True)  # the very tensors, so that the pickle holds each once
    state = {key: value for key, value in state.items() if key.startswith(("ensemble.", "flow."))}
    arguments = {name: portable(value) for name, value in objects.items() if not needs_no_trust(model.spec[name])}
    return StoredNetworks(
        checkpoint=checkpoint | {"format_version": FORMAT_VERSION, "state_dict": state},
        arguments=arguments,
        networks=list(ensemble.trunks) if ensemble.adapted is None else [without_our_hooks(ensemble.backbone)],
        attributes={name: value for name, value in attributes.items() if name not in _REBUILT},
        modules={name: module for name, module in attributes["_modules"].items() if name not in _REBUILT},
    )


def restored_networks(stored: StoredNetworks, cls: type[nn.Module]) -> Any:
    """A `cls` that has all the attributes of the model that was pickled, those of its subclass too."""
    checkpoint = stored["checkpoint"]
    upgrade(checkpoint)
    state = checkpoint["state_dict"]
    networks = iter(stored["networks"])
    given = build(stored["arguments"]) | {"make_network": lambda: next(networks)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user has seen them when the model was first made
        model: Any = construct(cls, checkpoint["recipe"]["model"], given)
    model.flow.to(state["flow.weights"].device, state["flow.weights"].dtype)
    if model.ensemble.adapted is not None:
        model.ensemble.trunks.train(stored["attributes"]["training"])
        model.ensemble.trunks.to(state["flow.weights"].device, state["flow.weights"].dtype)
    model.load_state_dict(state)
    take_tensors(model, state)
    vars(model).update(stored["attributes"])
    model._modules.update(stored["modules"])
    return model
