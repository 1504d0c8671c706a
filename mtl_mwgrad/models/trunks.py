"""Running the particles' trunks: all at once if they are stacked, and otherwise one after the other."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.copies import hides_gradients
from mtl_mwgrad.models import calling
from mtl_mwgrad.models.adapted_base import AdaptedBase, adapted_trunks
from mtl_mwgrad.models.experts import PLE
from mtl_mwgrad.models.feature_layout import BACKBONE, FeatureReader
from mtl_mwgrad.models.mlp import MLP
from mtl_mwgrad.models.shared_mlp import SharedMLP
from mtl_mwgrad.models.stacked import ParticleNetworks, Stacked, can_stack
from mtl_mwgrad.models.stacked_images import StackedImageTrunks, can_stack_images
from mtl_mwgrad.structures import tensors_in, zip_tensors
from mtl_mwgrad.tasks.features import with_padding_filled


def stacked_or_looped(trunks: list[nn.Module]) -> ParticleNetworks:
    """The particles' trunks as one module."""
    if can_stack(trunks):
        return Stacked(trunks)
    if can_stack_images(trunks):
        return StackedImageTrunks(trunks)
    if len(trunks) > 1 and any(isinstance(layer, SharedMLP) for layer in trunks[0].modules()):
        warnings.warn(
            f"The {len(trunks)} particles do not share the matrices of this SharedMLP, because it is subclassed, "
            "wrapped or altered, or follows adapters. Each has a full set, which takes more memory and time. To share "
            "them, use SharedMLP itself as the trunk, and put other layers in the backbone or the heads.",
            stacklevel=4,
        )
    return nn.ModuleList(trunks)


def trunk_input(trunk: nn.Module, backbone_outputs: Any, reader: FeatureReader) -> Any:
    """What a trunk receives of the backbone's outputs.

    Only a Hugging Face output is changed, and only for a layer from torch or this package, which cannot unpack it.
    """
    hidden = calling.hidden_states(backbone_outputs)
    if hidden is backbone_outputs:
        return backbone_outputs
    first_layer = calling.first_layer(trunk)
    takes_one_vector_per_row = isinstance(first_layer, MLP | SharedMLP | PLE)
    if takes_one_vector_per_row and hidden.ndim == 3:
        padding = reader.padding_of_tokens(BACKBONE, hidden.shape[:2])
        if padding is not None:
            hidden = with_padding_filled(hidden, padding)
        return hidden.mean(1)
    return hidden if calling.takes_tensors_only(first_layer) else backbone_outputs


def run_trunks(trunks: ParticleNetworks, inputs: Any, heads: nn.Module) -> Any:
    """The features of all particles, which get the same `inputs`, in a dtype that the `heads` take."""
    if isinstance(trunks, Stacked):
        return calling.call_whole(trunks, calling.widened(inputs, trunks))
    return _joined([calling.run(trunk, inputs) for trunk in trunks], heads)


def run_under_adapters(
    base: AdaptedBase, trunks: ParticleNetworks, inputs: Any, reader: FeatureReader, heads: nn.Module
) -> Any:
    """The features of all particles. Each trunk gets what the `base` gives with that particle's adapters."""
    particles = adapted_trunks(trunks)
    outputs = []
    for particle, base_outputs in zip(particles, base(particles, inputs), strict=True):
        outputs.append(calling.run(particle.trunk, trunk_input(particle.trunk, base_outputs, reader)))
    return _joined(outputs, heads)


def _joined(outputs: list[Any], heads: nn.Module) -> Any:
    """One structure from that of each particle, with the particles as the first axis of each tensor."""
    features = [calling.hidden_states(own) for own in outputs]
    first = features[0]
    if not isinstance(first, Tensor) and tensors_in(first) and hides_gradients(first):
        raise ValueError(
            "The trunk returns a tensor inside an object, where the particles' values cannot be kept apart. "
            "Return tensors in a tuple, a list or a dict."
        )
    return zip_tensors(lambda tensors: calling.widened(torch.stack(tensors), heads), features)
