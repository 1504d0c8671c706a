"""The three layouts of features: flat (B, F), tokens (B, T, F) and maps (B, F, h, w)."""

from torch import Tensor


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
    return features if features.ndim == batch_axes + 1 else features.mean(tuple(range(batch_axes, features.ndim - 1)))
