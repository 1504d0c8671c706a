"""The three layouts of features: flat (B, F), tokens (B, T, F) and maps (B, F, h, w)."""

import torch
from torch import Tensor

from mtl_mwgrad.structures import tensors_in


def channels_last(features: Tensor, feature_dim: int, batch_axes: int) -> Tensor:
    """The features with F as their last axis."""
    shape = features.shape[batch_axes:]
    if len(shape) <= 2 and shape[-1] == feature_dim:
        return features
    if len(shape) >= 2 and shape[0] == feature_dim:
        return features.movedim(batch_axes, -1)
    raise ValueError(
        f"its head takes features of shape (batch, {feature_dim}), (batch, tokens, {feature_dim}) or "
        f"(batch, {feature_dim}, height, width), and got {tuple(features.shape[batch_axes - 1 :])}"
    )


def pooled(features: Tensor, feature_dim: int, batch_axes: int) -> Tensor:
    """The mean (..., F) over the tokens or the pixels."""
    features = channels_last(features, feature_dim, batch_axes)
    positions = tuple(range(batch_axes, features.ndim - 1))
    return features.mean(positions) if positions else features


def for_variance(features: object, feature_dim: int, mean: Tensor) -> Tensor:
    """The features from which a variance is computed, when a user's head has computed the `mean`.

    Such a head may take a tuple or a dict. The variance then reads the first tensor in it that has `feature_dim`
    channels. If there is none it reads zeros, and so learns a constant.
    """
    if isinstance(features, Tensor) and feature_dim in (features.shape[1:2] + features.shape[-1:]):
        return features.detach()
    for tensor in tensors_in(features):
        is_alike = tensor.ndim == 2 or (tensor.ndim > 3 and mean.ndim in (2, tensor.ndim))
        if is_alike and tensor.is_floating_point() and tensor.shape[:2] == (mean.shape[0], feature_dim):
            return tensor.detach()
    return mean.new_zeros(mean.shape[0], feature_dim)


def with_padding_filled(tokens: Tensor, padding: Tensor) -> Tensor:
    """Tokens (..., B, T, F) in which the padding (B, T) holds the mean of the real tokens.

    Their mean and maximum are then those of the real tokens, so a head needs no mask to pool them.
    """
    padding = padding[..., None]
    mean = tokens.masked_fill(padding, 0).sum(-2, keepdim=True) / (~padding).sum(-2, keepdim=True).clamp(min=1)
    return torch.where(padding, mean, tokens)
