"""The shipped trunks for masks and depth maps."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional as F

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import only_reads_tensors
from mtl_mwgrad.tasks.task import Task


class PyramidDecoder(nn.Module):
    """A small feature pyramid (Lin et al., 2017): from a backbone's stages to maps (B, F, h, w) as fine as the first.

    Going from the coarsest stage to the finest, it enlarges what it has, adds the stage and convolves the sum.

    Args:
        stage_channels: The channels of each stage, finest first. A backbone with this attribute supplies them.
        feature_dim: Channels of the result, F. The stages before the last one are merged with twice as many.
    """

    def __init__(self, stage_channels: list[int] | None = None, feature_dim: int = 24) -> None:
        super().__init__()
        if not stage_channels:
            raise ValueError(
                "PyramidDecoder needs stage_channels, the channels of each map that the backbone returns. "
                "Pass them, or give the backbone an attribute of that name."
            )
        require_count(feature_dim=feature_dim, stage_channels=min(stage_channels))
        self.feature_dim = feature_dim
        self.stage_channels = list(stage_channels)
        widths = [feature_dim] + [2 * feature_dim] * (len(stage_channels) - 1)
        self.laterals = nn.ModuleList(map(_lateral, stage_channels, widths))
        # Each convolution already narrows the maps to the width of the next finer stage, where pixels cost more.
        self.merges = nn.ModuleList(map(_merge, widths, [feature_dim, *widths[:-1]]))

    @only_reads_tensors
    def forward(self, stages: Sequence[Tensor]) -> Tensor:
        """`stages` are maps (B, channels, h, w), finest first."""
        self._check(stages)
        maps = self.merges[-1](self.laterals[-1](stages[-1]))
        for level in reversed(range(len(stages) - 1)):
            enlarged = F.interpolate(maps, stages[level].shape[2:], mode="bilinear")
            maps = self.merges[level](enlarged + self.laterals[level](stages[level]))
        return maps

    def _check(self, stages: Sequence[Tensor] | Tensor) -> None:
        shapes = [tuple(stage.shape) for stage in ([stages] if isinstance(stages, Tensor) else stages)]
        are_maps = not isinstance(stages, Tensor) and all(len(shape) == 4 for shape in shapes)
        if not are_maps or [shape[1] for shape in shapes] != self.stage_channels:
            raise ValueError(
                f"PyramidDecoder takes a list of maps with {self.stage_channels} channels, and got the shapes "
                f"{shapes}. Let the backbone return its stages, finest first."
            )


class DecoderPerTask(nn.Module):
    """A trunk that hands a backbone's stages on, and starts each task's head with its own `PyramidDecoder`.

    Args:
        stage_channels: The channels of each stage, finest first. A backbone with this attribute supplies them.
        feature_dim: Channels of each decoder's result.
    """

    def __init__(self, stage_channels: list[int] | None = None, feature_dim: int = 24) -> None:
        super().__init__()
        self.stage_channels = stage_channels
        self.feature_dim = feature_dim

    def make_branch(self, task: Task) -> PyramidDecoder:
        """The first part of a task's head."""
        if task.has_linear_head:
            raise ValueError(f"DecoderPerTask serves maps. With a {type(task).__name__}, use PyramidDecoder.")
        return PyramidDecoder(self.stage_channels, self.feature_dim)

    @only_reads_tensors
    def forward(self, stages: Sequence[Tensor]) -> Sequence[Tensor]:
        return stages


def _lateral(inputs: int, outputs: int) -> nn.Module:
    """The normalisation evens out the stages, whose scales differ widely in a pretrained network."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, 1, bias=False), nn.BatchNorm2d(outputs))


def _merge(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU(True))
