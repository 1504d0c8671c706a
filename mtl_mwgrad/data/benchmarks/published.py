"""The benchmark's published files: multi_mnist.pickle and its two siblings."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.data.benchmarks.array_pickle import read_arrays
from mtl_mwgrad.data.benchmarks.overlays import CANVAS, TASK_NAMES, VALIDATION_SHARE
from mtl_mwgrad.data.image_encoder import ImageEncoder
from mtl_mwgrad.data.loaders import BatchedDataModule, TensorRows, absolute, seeded
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.task import Task


class PublishedOverlays(BatchedDataModule):
    """The overlays in one of the benchmark's published files, such as multi_mnist.pickle.

    The file is a pickled tuple of training images, training labels, test images and test labels. The images have the
    shape N×36×36 and pixels in 0..255, and the labels have the shape N×2.

    Args:
        path: The file. Only NumPy arrays are read from it.
        batch_size: Examples per device and step.
        val_size: Training overlays to hold out for validation. By default one in twelve; 0 trains on all.
        num_workers: Loader processes.
    """

    plain_arguments = True

    def __init__(self, path: str, batch_size: int = 256, val_size: int | None = None, num_workers: int = 0) -> None:
        super().__init__(batch_size, num_workers)
        require_count(0, val_size=val_size)
        self.path = absolute(path)
        self.val_size = val_size
        self.tasks: dict[str, Task] = {name: Classification(10) for name in TASK_NAMES}

    @property
    def encoder(self) -> ImageEncoder:
        return ImageEncoder(channels=1, size=CANVAS)

    def prepare_data(self) -> None:
        _ = self._splits  # reading the file reports what is wrong with it

    def dataset(self, split: str) -> TensorRows:
        return self._splits[split]

    @cached_property
    def _splits(self) -> dict[str, TensorRows]:
        arrays = read_arrays(Path(self.path))
        if len(arrays) != 4:
            raise ValueError(f"{self.path} holds {len(arrays)} arrays, not images and labels for training and test.")
        train = self._checked("training", *arrays[:2])
        test = self._checked("test", *arrays[2:])
        held_out = len(train) // VALIDATION_SHARE if self.val_size is None else self.val_size
        if held_out > len(train) - 2:
            raise ValueError(f"val_size is {held_out}, and {self.path} has {len(train)} training overlays. Lower it.")
        order = torch.randperm(len(train), generator=seeded(0))
        return {"train": train.subset(order[held_out:]), "val": train.subset(order[:held_out]), "test": test}

    def _checked(self, split: str, images: np.ndarray, labels: np.ndarray) -> TensorRows:
        where = f"{self.path}: the {split}"
        if images.ndim < 3 or images.squeeze().shape[-2:] != (CANVAS, CANVAS) or images.size != len(images) * CANVAS**2:
            raise ValueError(f"{where} images must have shape (N, {CANVAS}, {CANVAS}), and have {images.shape}.")
        if labels.shape != (len(images), 2):
            raise ValueError(f"{where} labels must have shape ({len(images)}, 2), and have {labels.shape}.")
        if not (len(images) and images.min() >= 0 and 1 < images.max() <= 255):
            raise ValueError(f"{where} images must have pixels in 0..255. Rescale them.")
        if not np.isin(labels, range(10)).all():
            raise ValueError(f"{where} labels must be the whole numbers 0 to 9.")
        pixels = torch.from_numpy(images.round().astype(np.uint8)).reshape(-1, 1, CANVAS, CANVAS)
        per_task = torch.from_numpy(labels.astype(np.int64)).T
        return TensorRows(pixels, dict(zip(TASK_NAMES, per_task, strict=True)))
