"""Two 28×28 images of different class numbers on one 36×36 canvas, combined by pixelwise maximum."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtl_mwgrad.data.benchmarks.sources import Images
from mtl_mwgrad.data.loaders import Batch, BatchedDataset, seeded

TASK_NAMES = ("top_left", "bottom_right")
CANVAS = 36
MARGIN = 8  # the canvas's side minus an image's
SHIFT = 4  # task 1's offsets are 0..4 on each axis, task 2's 4..8
#: One in twelve training images, 5,000 of a source's 60,000, is kept for validation.
VALIDATION_SHARE = 12


class Plan(NamedTuple):
    """The choices behind n overlays, per task."""

    picks: Tensor  # (2, n): rows of the source images
    offsets: Tensor  # (2, n, 2): down and right


class Overlays(BatchedDataset):
    """`size` overlays of `first` and `second`, fixed by `seed`. If `fresh`, each epoch has new ones."""

    def __init__(self, first: Images, second: Images, size: int, seed: tuple[int, ...], fresh: bool = False) -> None:
        self.sources = (first, second)
        self.size = size
        self.seed = seed
        self.fresh = fresh
        self._latest_plan: dict[int, Plan] = {}  # by its epoch

    def __len__(self) -> int:
        return self.size

    def plan(self, epoch: int) -> Plan:
        epoch = epoch if self.fresh else 0
        if epoch not in self._latest_plan:
            self._latest_plan = {epoch: self._draw(seeded(*self.seed, epoch))}
        return self._latest_plan[epoch]

    def batch(self, rows: Tensor, epoch: int) -> Batch:
        images, labels = self.layers(rows, epoch)
        return torch.maximum(*images)[:, None] / 255, dict(zip(TASK_NAMES, labels, strict=True))

    def layers(self, rows: Tensor, epoch: int) -> tuple[list[Tensor], list[Tensor]]:
        """Per task, its images alone on their canvases (B, 36, 36) in uint8, and their labels."""
        plan = self.plan(epoch)
        images = []
        labels = []
        for source, picks, offsets in zip(self.sources, plan.picks[:, rows], plan.offsets[:, rows], strict=True):
            images.append(_placed(source.pixels[picks], offsets))
            labels.append(source.labels[picks])
        return images, labels

    def _draw(self, generator: torch.Generator) -> Plan:
        first, second = (source.labels for source in self.sources)
        picks = torch.stack([_evenly(len(labels), self.size, generator) for labels in (first, second)])
        while True:  # the second image is drawn again wherever the two have the same class number
            clashes = (first[picks[0]] == second[picks[1]]).nonzero().flatten()
            if not len(clashes):
                break
            picks[1, clashes] = torch.randint(len(second), clashes.shape, generator=generator)
        offsets = torch.randint(SHIFT + 1, (2, self.size, 2), generator=generator)
        offsets[1] += SHIFT
        return Plan(picks, offsets)


def _evenly(available: int, count: int, generator: torch.Generator) -> Tensor:
    """`count` random rows, each used as often as any other, give or take one."""
    rounds = [torch.randperm(available, generator=generator) for _ in range(count // available + 1)]
    return torch.cat(rounds)[:count]


def _placed(images: Tensor, offsets: Tensor) -> Tensor:
    """`images` (B, 28, 28) at `offsets` (B, 2) on canvases (B, 36, 36): windows into the padded images."""
    windows = pad(images, (MARGIN,) * 4).unfold(1, CANVAS, 1).unfold(2, CANVAS, 1)
    return windows[torch.arange(len(images)), MARGIN - offsets[:, 0], MARGIN - offsets[:, 1]]
