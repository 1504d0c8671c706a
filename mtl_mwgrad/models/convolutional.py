"""The shipped networks for images. Each has a `feature_dim` and maps a batch to features (B, F)."""

from functools import partial

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import only_reads_tensors


class ImageTrunk(nn.Module):
    """Convolutions in channels-last layout, the fast one on CPUs and tensor cores, then dense layers."""

    def __init__(self, convolutions: list[nn.Module], dense: list[nn.Module], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.input_shape = shape
        self.convolutions = nn.Sequential(*convolutions).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.dense = nn.Sequential(*dense)

    @only_reads_tensors
    def forward(self, images: Tensor) -> Tensor:
        return self.dense(self.maps(images).permute(0, 2, 3, 1).flatten(1))  # in memory order, so without a copy

    def maps(self, images: Tensor) -> Tensor:
        if images.shape[1:] != self.input_shape:
            raise ValueError(
                f"{type(self).__name__} was built for images of shape {self.input_shape}, and got "
                f"{tuple(images.shape[1:])}. Set its in_channels and image_size, or choose another trunk."
            )
        return self.convolutions(images.to(memory_format=torch.channels_last))


class LeNet(ImageTrunk):
    """The paper's trunk: two convolutions and a linear layer to 50 features.

    Args:
        in_channels: Channels of the images.
        image_size: Side of the square images, at least 20.
    """

    feature_dim = 50

    def __init__(self, in_channels: int = 1, image_size: int = 36) -> None:
        require_count(in_channels=in_channels)
        require_count(20, image_size=image_size)
        side = ((image_size - 8) // 2 - 4) // 2
        # Pooling before the ReLU is the same function on a quarter of the values.
        first: list[nn.Module] = [nn.Conv2d(in_channels, 10, 9), nn.MaxPool2d(2), nn.ReLU(inplace=True)]
        second: list[nn.Module] = [nn.Conv2d(10, 20, 5), nn.MaxPool2d(2), nn.ReLU(inplace=True)]
        dense: list[nn.Module] = [nn.Linear(20 * side**2, self.feature_dim), nn.ReLU(inplace=True)]
        super().__init__(first + second, dense, (in_channels, image_size, image_size))
        self.constructor_keywords = {"in_channels": in_channels, "image_size": image_size}


class ConvNet(ImageTrunk):
    """The default image trunk: strided convolutions with BatchNorm, which learn more per second than LeNet.

    Args:
        width: Channels of the first convolution. The two stages after it have twice and four times as many.
        depth: Convolutions per stage.
        feature_dim: Size of the features.
        in_channels: Channels of the images.
        image_size: Side of the square images.
    """

    def __init__(
        self,
        width: int = 16,
        depth: int = 2,
        feature_dim: int = 128,
        in_channels: int = 1,
        image_size: int = 36,
    ) -> None:
        require_count(width=width, depth=depth, feature_dim=feature_dim, in_channels=in_channels)
        require_count(2, image_size=image_size)
        layers = _convolution(in_channels, width, size=4, stride=2)
        side = image_size // 2
        for channels in (2 * width, 4 * width):
            layers += _convolution(channels // 2, channels, size=3, stride=2)
            for _ in range(depth - 1):
                layers += _convolution(channels, channels, size=3, stride=1)
            side = (side + 1) // 2
        linear = nn.Linear(4 * width * side**2, feature_dim, bias=False)
        dense = [linear, nn.BatchNorm1d(feature_dim), nn.ReLU(inplace=True)]
        super().__init__(layers, dense, (in_channels, image_size, image_size))
        self.constructor_keywords = {
            "width": width,
            "depth": depth,
            "feature_dim": feature_dim,
            "in_channels": in_channels,
            "image_size": image_size,
        }
        self.feature_dim = feature_dim


class CompactNet(ImageTrunk):
    """An image trunk that is cheaper than ConvNet. It shrinks the image early, which suits digits more than garments.

    Args:
        width: Channels of the first two convolutions. The others have twice as many.
        depth: Convolutions at the last resolution.
        feature_dim: Size of the features.
        in_channels: Channels of the images.
        image_size: Side of the square images, at least 18.
    """

    def __init__(
        self, width: int = 32, depth: int = 2, feature_dim: int = 128, in_channels: int = 1, image_size: int = 36
    ) -> None:
        require_count(width=width, depth=depth, feature_dim=feature_dim, in_channels=in_channels)
        require_count(18, image_size=image_size)
        layers = _convolution(in_channels, width, size=6, stride=3, padding=0, silu=True)
        layers += _convolution(width, width, size=3, stride=1, padding=0, silu=True)
        layers += _convolution(width, 2 * width, size=3, stride=2, padding=0, silu=True)
        for _ in range(depth - 1):
            layers += _convolution(2 * width, 2 * width, size=3, stride=1, silu=True)
        side = (image_size // 3 - 4) // 2
        dense = [nn.Linear(2 * width * side**2, feature_dim, bias=False), nn.BatchNorm1d(feature_dim), nn.SiLU()]
        super().__init__(layers, dense, (in_channels, image_size, image_size))
        self.constructor_keywords = {
            "width": width,
            "depth": depth,
            "feature_dim": feature_dim,
            "in_channels": in_channels,
            "image_size": image_size,
        }
        self.feature_dim = feature_dim


class ResidualBackbone(ImageTrunk):
    """A convolutional backbone for all particles to share. It has no dense layer, and returns its last maps, flattened.

    Args:
        width: Channels of the first convolution. The two stages after it have twice and four times as many.
        in_channels: Channels of the images.
        image_size: Side of the square images, at least 18.
    """

    def __init__(self, width: int = 32, in_channels: int = 1, image_size: int = 36) -> None:
        require_count(width=width, in_channels=in_channels)
        require_count(18, image_size=image_size)
        layers = _convolution(in_channels, width, size=4, stride=2)
        side = image_size // 2
        for channels in (2 * width, 4 * width):
            layers += _convolution(channels // 2, channels, size=3, stride=2)
            layers.append(_Residual(*_convolution(channels, channels, size=3, stride=1)))
            side = (side + 1) // 2
        layers += _convolution(4 * width, 4 * width, size=3, stride=1, padding=0)
        super().__init__(layers, [], (in_channels, image_size, image_size))
        self.constructor_keywords = {"width": width, "in_channels": in_channels, "image_size": image_size}
        self.feature_dim = 4 * width * (side - 2) ** 2


class FullResolutionBackbone(ImageTrunk):
    """A convolutional backbone whose first layer has no stride, which helps to tell overlaid shapes apart.

    Args:
        width: Channels of the first convolution. The stages after it have two, four and six times as many.
        in_channels: Channels of the images.
        image_size: Side of the square images, at least 32.
    """

    def __init__(self, width: int = 24, in_channels: int = 1, image_size: int = 36) -> None:
        require_count(width=width, in_channels=in_channels)
        require_count(32, image_size=image_size)
        # Without padding the maps lose their empty borders, and no time is spent on those.
        unpadded = partial(_convolution, padding=0, silu=True)
        layers = [
            *unpadded(in_channels, width, size=5, stride=1),
            *unpadded(width, 2 * width, size=4, stride=2),
            *unpadded(2 * width, 2 * width, size=3, stride=1),
            *unpadded(2 * width, 4 * width, size=3, stride=2),
            _Residual(*_convolution(4 * width, 4 * width, size=3, stride=1, silu=True)),
            *unpadded(4 * width, 6 * width, size=3, stride=1),
            *unpadded(6 * width, 6 * width, size=3, stride=1),
        ]
        super().__init__(layers, [], (in_channels, image_size, image_size))
        self.constructor_keywords = {"width": width, "in_channels": in_channels, "image_size": image_size}
        self.feature_dim = 6 * width * ((image_size - 28) // 4) ** 2


class _Residual(nn.Sequential):
    def forward(self, maps: Tensor) -> Tensor:
        return maps + super().forward(maps)


def _convolution(
    inputs: int, outputs: int, size: int, stride: int, padding: int = 1, silu: bool = False
) -> list[nn.Module]:
    """A convolution, its BatchNorm, and a ReLU or a SiLU."""
    convolution = nn.Conv2d(inputs, outputs, size, stride, padding, bias=False)
    return [convolution, nn.BatchNorm2d(outputs), nn.SiLU() if silu else nn.ReLU(inplace=True)]


TRUNKS = (LeNet, ConvNet, CompactNet, ResidualBackbone, FullResolutionBackbone)
#: What they are made of. `stacked_images.py` has stand-ins for the first two, and the others treat each channel alone.
LAYERS = (
    nn.Conv2d,
    nn.Linear,
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.MaxPool2d,
    nn.ReLU,
    nn.SiLU,
    nn.Sequential,
    _Residual,
)
