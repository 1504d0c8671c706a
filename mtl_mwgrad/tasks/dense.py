"""Tasks with a label for each pixel, voxel or token. Wherever a shape ends in (H, W), it may end in (D, H, W)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics import Metric

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import only_reads_tensors, private_copy
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.tasks.binary import MultiLabel
from mtl_mwgrad.tasks.classification import Classification, ClassWeights
from mtl_mwgrad.tasks.features import channels_last, for_variance
from mtl_mwgrad.tasks.metrics import LabelIoU, MeanIoU
from mtl_mwgrad.tasks.regression import MeanAndVarianceHead, Regression, RegressionLoss
from mtl_mwgrad.tasks.shipped import HeadFactory, batch_shape
from mtl_mwgrad.tasks.task import MISSING, Prediction

_SIDES = ("depth", "height", "width")


class Segmentation(Classification):
    """A class for each pixel, voxel or token.

    The targets are indices (B, H, W) or probabilities (B, C, H, W). For tokens they are indices (B, T).

    Args:
        num_classes: The number of classes, C.
        classes: Their names, for predictions and plots. By default their indices.
        ignore_index: A label that marks a pixel as missing, beside -100 and NaN.
        class_weights: A factor on each class's loss. "balanced" makes it inverse to the class's share of the pixels.
        head: Makes a head that returns (B, C, h, w) from the size of the features. By default a 1×1 convolution.
    """

    is_dense = True

    def __init__(
        self,
        num_classes: int,
        classes: list[str] | None = None,
        ignore_index: int = MISSING,
        class_weights: ClassWeights = None,
        head: HeadFactory | None = None,
    ) -> None:
        super().__init__(num_classes, classes, class_weights, head)
        self.ignore_index = ignore_index
        self.resize = _Resize()
        #: Only a head's outputs tell a volume (B, D, H, W) from probabilities (B, C, H, W). It is None before any.
        self.has_volumes: bool | None = None

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        return _Pointwise(feature_dim, self.num_classes) if custom is None else custom

    def arranged(self, outputs: Tensor, inputs: object, targets: Tensor | None) -> Tensor:
        """The result is (m, B, C, H, W), or (m, B, C, T) for tokens."""
        outputs = _channels_first(outputs, self.num_classes, 2)
        if targets is None:
            return self.resize(outputs, inputs, None)
        size = _size(targets, outputs, [(), (1,), (self.num_classes,)])
        self._settle_volumes(outputs, targets)
        return self.resize(outputs, inputs, size)

    def _settle_volumes(self, outputs: Tensor, targets: Tensor) -> None:
        """Learn from the outputs whether the labels are volumes. Targets that were read otherwise are checked anew."""
        seemed_soft = self.is_soft(targets)
        self.has_volumes = outputs.ndim == 6
        is_soft = self.is_soft(targets)
        if is_soft and not seemed_soft:
            raise ValueError("a pixel's probabilities must sum to 1. If masks overlap, use MultiLabelSegmentation")
        if seemed_soft and not is_soft:
            self.check_values(targets)

    def entry_logs(self, outputs: Tensor, batch_axes: int) -> Tensor:
        return outputs.log_softmax(batch_axes).movedim(batch_axes, -1)

    def default_prediction(self, outputs: Tensor) -> Prediction:
        prediction = super().default_prediction(outputs)
        return prediction._replace(mean=prediction.mean.movedim(-1, 1))

    def region(self, outputs: Tensor, limits: Tensor) -> Tensor:
        return super().region(outputs, limits).movedim(-1, 1)

    def make_metrics(self) -> dict[str, Metric]:
        return {"miou": MeanIoU(1, self.num_classes)} | _of_constant_size(super().make_metrics())

    def is_soft(self, targets: Tensor) -> bool:
        if targets.ndim < 4 or targets.shape[1] != self.num_classes:
            return False
        if targets.ndim == 4 and self.has_volumes is None:  # the first batch is checked and tallied before its outputs
            missing = super().is_missing(targets)
            known = targets[~missing]
            has_fractions = (known != known.long()).any()
            return bool(has_fractions or ((targets.sum(1) == 1) | missing.any(1)).all())
        return targets.ndim == 5 or not self.has_volumes

    def distributions(self, targets: Tensor) -> Tensor:
        return targets.movedim(1, -1) if self.is_soft(targets) else super().distributions(targets)

    def is_missing(self, targets: Tensor) -> Tensor:
        missing = super().is_missing(targets)
        return missing if self.is_soft(targets) else missing | (targets.long() == self.ignore_index)

    def labelled_entries(self, targets: Tensor) -> Tensor:
        missing = self.is_missing(targets)
        if self.is_soft(targets):
            return ~missing.any(1)
        return ~_without_single_channel(missing)

    def default_check(self, labels: Tensor) -> None:
        if labels.ndim not in (2, 3, 4, 5):
            raise ValueError(f"it takes {batch_shape(_SIDES[1:])}, and got {tuple(labels.shape)}")
        self.check_values(labels)


class MultiLabelSegmentation(MultiLabel):
    """L masks that may overlap.

    The targets (B, L, H, W) are 0, 1 or the probability of 1. -100 or NaN marks a missing label.

    Args:
        num_labels: The number of masks, L.
        classes: Their names, for predictions and plots. By default their indices.
        class_weights: Per mask, a factor on the loss of a yes. "balanced" weighs each mask's yes and no alike.
        head: Makes a head that returns (B, L, h, w) from the size of the features. By default a 1×1 convolution.
    """

    is_dense = True

    def __init__(
        self,
        num_labels: int,
        classes: list[str] | None = None,
        class_weights: ClassWeights = None,
        head: HeadFactory | None = None,
    ) -> None:
        super().__init__(num_labels, classes, class_weights, head)
        self.entry_shape = ()
        self.resize = _Resize()

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        return _Pointwise(feature_dim, self.num_labels) if custom is None else custom

    def arranged(self, outputs: Tensor, inputs: object, targets: Tensor | None) -> Tensor:
        outputs = _channels_first(outputs, self.num_labels, 2)
        size = None if targets is None else _size(targets, outputs, [(self.num_labels,)])
        return self.resize(outputs, inputs, size)

    def default_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        logs = self.entry_logs(outputs, 1)
        factors = self.class_factors()
        if factors is not None:
            sides = [1] * (outputs.ndim - 2)
            logs = logs * factors.view(-1, *sides, 2)
        return -self._expected(logs, targets)

    def mean_probabilities(self, outputs: Tensor) -> Tensor:
        return Classification.mean_probabilities(self, outputs)  # the faster formula of `Binary` takes no maps

    def make_metrics(self) -> dict[str, Metric]:
        return {"miou": LabelIoU(self.num_labels, 2)} | _of_constant_size(super().make_metrics())

    def class_name(self, column: int, index: int) -> str:
        return ("no", "yes")[index]

    def labelled_entries(self, targets: Tensor) -> Tensor:
        return ~self.is_missing(targets)

    def require_shape(self, labels: Tensor, *others: tuple[int, ...]) -> None:
        if labels.ndim < 3 or labels.shape[1] != self.num_labels:
            raise ValueError(f"it takes {batch_shape([self.num_labels, *_SIDES[1:]])}, and got {tuple(labels.shape)}")

    def measure_targets(self, targets: Tensor, reduce: Reduce, weights: Tensor | None) -> None:
        super().measure_targets(targets.movedim(1, -1) if len(targets) else targets, reduce, weights)


class DenseRegression(Regression):
    """One or several numbers for each pixel, voxel or token.

    The targets are (B, H, W) or (B, channels, H, W). For tokens they are (B, T). NaN marks a missing label.

    Args:
        channels: Numbers per pixel. Each channel has its own scale.
        mean: The targets' mean, or each channel's. By default it is measured during the first epoch with labels.
        std: Their standard deviation. Give both or neither.
        head: Makes a head that returns (B, channels, h, w) from the size of the features. By default a 1×1
            convolution.
        loss: The error that is minimised: "squared", "absolute" or "huber", as for `Regression`.
    """

    is_dense = True

    def __init__(
        self,
        channels: int = 1,
        mean: float | list[float] | None = None,
        std: float | list[float] | None = None,
        head: HeadFactory | None = None,
        loss: RegressionLoss = "squared",
    ) -> None:
        require_count(channels=channels)
        super().__init__(mean, std, channels, head, loss=loss)
        self.channels = channels
        self.entry_shape = ()
        self.resize = _Resize()

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        return _DenseGaussianHead(feature_dim, self.channels, custom)

    def arranged(self, outputs: Tensor, inputs: object, targets: Tensor | None) -> Tensor:
        """The result is (m, B, channels, H, W, 2). A single channel has no axis."""
        channel_axes: list[tuple[int, ...]] = [(), (1,)] if self.channels == 1 else [(self.channels,)]
        size = None if targets is None else _size(targets, outputs, channel_axes)
        outputs = self.resize(outputs, inputs, size)
        outputs = outputs.unflatten(2, (2, self.channels)).movedim(2, -1).squeeze(2)
        return super().arranged(outputs, inputs, targets)

    def labelled_entries(self, targets: Tensor) -> Tensor:
        return ~_without_single_channel(targets.isnan())

    def by_column(self, targets: Tensor) -> Tensor:
        if targets.ndim > 1:
            targets = targets.movedim(1, -1)
        return targets.reshape(-1, self.channels)


class _Pointwise(nn.Linear):
    """One linear layer at every pixel or token."""

    @only_reads_tensors
    def forward(self, features: Tensor) -> Tensor:
        outputs = super().forward(channels_last(features, self.in_features, 1))
        return outputs.movedim(-1, 1) if features.ndim > 3 else outputs


class _DenseGaussianHead(MeanAndVarianceHead):
    """Its outputs (B, 2 × channels, ...) are the standardised means, and then the variances before their softplus."""

    def __init__(self, feature_dim: int, channels: int, custom_mean: nn.Module | None) -> None:
        super().__init__()
        self.mean = _Pointwise(feature_dim, channels) if custom_mean is None else custom_mean
        self.variance = _Pointwise(feature_dim, channels)

    @only_reads_tensors
    def forward(self, features: Any, channels_first: bool = False) -> Tensor:
        channels = self.variance.out_features
        # A user's module may write to its inputs.
        mean = self.mean(features if isinstance(self.mean, _Pointwise) else private_copy(features))
        features = features.mT if channels_first else features
        variance = self.variance(for_variance(features, self.variance.in_features, mean))
        mean = _channels_first(mean, channels, 1)
        if variance.ndim == 2:  # a head that decodes flat features has one variance for the whole map
            sides = [1] * (mean.ndim - 2)
            variance = variance.reshape(*variance.shape, *sides).expand_as(mean)
        else:
            variance = _resized(_channels_first(variance, channels, 1), mean.shape[2:])
        return torch.cat([mean, variance], 1)


class _Resize(nn.Module):
    """Resizes maps to their targets. Without targets, it keeps the ratio to the image that training last saw."""

    def __init__(self) -> None:
        super().__init__()
        #: The targets' depth, height and width over the image's.
        self.ratios = [1.0, 1.0, 1.0]
        #: Whether the ratios refer to an image inside a dict or a tuple of inputs. If not, they refer to the outputs.
        self.follows_nested_image = True

    def forward(self, outputs: Tensor, inputs: object, size: Sequence[int] | None) -> Tensor:
        """It takes outputs (m, B, C, ...), and the `size` of their targets if there are any."""
        if outputs.ndim == 4:  # tokens keep their number
            return outputs
        if size is None:
            size = self._size_without_targets(outputs, inputs)
        elif self.training:
            self._remember_ratios(outputs, inputs, size)
        # A softmax over the channels needs this layout, and the maps are cheaper to copy before they are enlarged.
        maps = outputs.flatten(0, 1).contiguous()
        return _resized(maps, size).unflatten(0, outputs.shape[:2])

    def _size_without_targets(self, outputs: Tensor, inputs: object) -> list[int]:
        follows_image = self.follows_nested_image or isinstance(inputs, Tensor)
        image = _image_size(inputs, outputs) if follows_image else outputs.shape[3:]
        ratios = self.ratios[-len(image) :]
        return [round(side * ratio) for side, ratio in zip(image, ratios, strict=True)]

    def _remember_ratios(self, outputs: Tensor, inputs: object, size: Sequence[int]) -> None:
        image = _image_size(inputs, outputs)
        ratios = [side / image_side for side, image_side in zip(size, image, strict=True)]
        self.ratios = ratios if len(ratios) == 3 else [1.0, *ratios]
        self.follows_nested_image = True

    def get_extra_state(self) -> Tensor:
        return torch.tensor([*self.ratios, float(self.follows_nested_image)])

    def set_extra_state(self, state: Tensor) -> None:
        self.ratios = state[:3].tolist()
        self.follows_nested_image = bool(state[3])


def _image_size(inputs: object, outputs: Tensor) -> Sequence[int]:
    """The sides of the largest input that has as many as the outputs (m, B, C, ...). Without one, the outputs' own."""
    sizes = [part.shape[2:] for part in tensors_in(inputs) if part.ndim == outputs.ndim - 1]
    return max(sizes, key=math.prod) if sizes else outputs.shape[3:]


def _resized(maps: Tensor, size: Sequence[int]) -> Tensor:
    mode = "trilinear" if len(size) == 3 else "bilinear"
    return maps if tuple(maps.shape[2:]) == tuple(size) else F.interpolate(maps, tuple(size), mode=mode)


def _without_single_channel(maps: Tensor) -> Tensor:
    return maps.squeeze(1) if maps.ndim > 3 else maps


def _of_constant_size(metrics: dict[str, Metric]) -> dict[str, Metric]:
    """The metrics whose memory does not grow with the number of pixels."""
    return {name: metrics[name] for name in ("accuracy", "nll", "ece")}


def _channels_first(outputs: Tensor, channels: int, batch_axes: int) -> Tensor:
    """A head's maps as they are, or its tokens (..., T, C) as (..., C, T)."""
    shape = outputs.shape[batch_axes:]
    if len(shape) in (3, 4) and shape[0] == channels:
        return outputs
    if len(shape) == 2 and shape[1] == channels:
        return outputs.mT
    raise ValueError(
        f"its head must return {batch_shape([channels, 'height', 'width'])} or {batch_shape(['tokens', channels])}, "
        f"and returned {tuple(outputs.shape[batch_axes - 1 :])}. The trunk must keep its maps or tokens"
    )


def _size(targets: Tensor, outputs: Tensor, channel_axes: Sequence[tuple[int, ...]]) -> Sequence[int]:
    """The sides of the targets' maps, or their number of tokens. A ValueError says if they do not fit the outputs.

    `channel_axes` lists the shapes that may stand between the batch's axis and the sides. Tokens take only the first.
    """
    sides = outputs.ndim - 3
    size = targets.shape[-sides:]
    channels = targets.shape[1:-sides]
    wanted: list[int | str]
    if sides == 1:
        fits = channels == channel_axes[0] and size == outputs.shape[-1:]
        wanted = [*channel_axes[0], outputs.shape[-1]]
    else:
        fits = channels in channel_axes
        wanted = [*channel_axes[0], *_SIDES[-sides:]]
    if targets.ndim <= sides or not fits:
        raise ValueError(f"it takes targets of {batch_shape(wanted)}, and got {tuple(targets.shape)}")
    return size
