"""The paper's three benchmarks, and a small one that needs no download."""

from functools import cached_property
from pathlib import Path
from typing import ClassVar

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.data.benchmarks.overlays import CANVAS, TASK_NAMES, VALIDATION_SHARE, Overlays
from mtl_mwgrad.data.benchmarks.sources import FASHION, FASHION_SAMPLE, MNIST, Images, Source, default_root, load_source
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import BatchedDataModule, absolute, run_seed
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.task import Task

SPLITS = ("train", "val", "test")


class OverlayDataModule(BatchedDataModule):
    """Overlays of two images, with one task for each. The three splits share no source image.

    Args:
        root: Where the IDX files are, or are downloaded to. By default MWGRAD_DATA, else datasets/ in a
            clone, else ~/.cache/mtl-mwgrad.
        batch_size: Examples per device and step.
        train_size: Training overlays per epoch.
        val_size: Validation overlays; 0 turns validation off.
        test_size: Test overlays.
        fresh_overlays: Draw new training overlays for each epoch. The paper keeps one fixed set.
        num_workers: Loader processes. Batches are cheap to build, so 0 is fastest on a CPU.
    """

    plain_arguments = True
    sources: ClassVar[tuple[Source, Source]]

    def __init__(
        self,
        root: str | None = None,
        batch_size: int = 256,
        train_size: int = 120_000,
        val_size: int = 10_000,
        test_size: int = 20_000,
        fresh_overlays: bool = True,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers)
        require_count(2, train_size=train_size)
        require_count(0, val_size=val_size)
        require_count(test_size=test_size)
        self.root = absolute(root) if root else None
        self.train_size = train_size
        self.val_size = val_size
        self.test_size = test_size
        self.fresh_overlays = fresh_overlays
        self.tasks: dict[str, Task] = {
            name: Classification(10, list(source.classes))
            for name, source in zip(TASK_NAMES, self.sources, strict=True)
        }

    @property
    def encoder(self) -> ImageEncoder:
        return ImageEncoder(channels=1, size=CANVAS)

    def prepare_data(self) -> None:
        _ = self._images  # reading them downloads what is missing, and reports a damaged file

    def dataset(self, split: str) -> Overlays:
        first, second = (self._images[source][split] for source in self.sources)
        size = {"train": self.train_size, "val": self.val_size, "test": self.test_size}[split]
        # Validation and test overlays are the same in every run, so that runs compare.
        seed = (run_seed() if split == "train" else 0, 1 + SPLITS.index(split))
        return Overlays(first, second, size, seed, fresh=self.fresh_overlays and split == "train")

    @cached_property
    def _images(self) -> dict[Source, dict[str, Images]]:
        """Per source, the images of each split."""
        root = Path(self.root or default_root()).expanduser()
        images = {}
        for source in self.sources:
            if source not in images:
                images[source] = _split(*load_source(source, root))
        return images


def _split(train: Images, test: Images) -> dict[str, Images]:
    held_out = len(train.labels) // VALIDATION_SHARE
    return {
        "train": Images(train.pixels[:-held_out], train.labels[:-held_out]),
        "val": Images(train.pixels[-held_out:], train.labels[-held_out:]),
        "test": test,
    }


class MultiMNIST(OverlayDataModule):
    """Overlays of two MNIST digits."""

    sources = (MNIST, MNIST)


class MultiFashion(OverlayDataModule):
    """Overlays of two Fashion-MNIST garments."""

    sources = (FASHION, FASHION)


class MultiFashionMNIST(OverlayDataModule):
    """Overlays of an MNIST digit at the top left and a Fashion-MNIST garment at the bottom right."""

    sources = (MNIST, FASHION)


class MultiFashionSample(OverlayDataModule):
    """Overlays of two garments from the bundled sample of Fashion-MNIST, which needs no download."""

    sources = (FASHION_SAMPLE, FASHION_SAMPLE)
