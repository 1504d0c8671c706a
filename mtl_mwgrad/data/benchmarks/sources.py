"""Finds the source images, MNIST and Fashion-MNIST. torchvision reads their files, and downloads missing ones."""

import logging
import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from gzip import BadGzipFile
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from torch import Tensor
from torchvision import datasets
from torchvision.datasets.mnist import read_image_file, read_label_file
from torchvision.datasets.utils import extract_archive

from mtl_mwgrad import downloads
from mtl_mwgrad.files import IS_CLONE, SHIPPED, require_writable

log = logging.getLogger(__name__)

TRAIN_IMAGES = "train-images-idx3-ubyte"
TRAIN_LABELS = "train-labels-idx1-ubyte"
TEST_IMAGES = "t10k-images-idx3-ubyte"
TEST_LABELS = "t10k-labels-idx1-ubyte"
FILES = (TRAIN_IMAGES, TRAIN_LABELS, TEST_IMAGES, TEST_LABELS)

_CURE = "Nothing was changed there: replace or remove it, or set --data.root to another folder."


class Images(NamedTuple):
    pixels: Tensor  # (n, 28, 28), uint8
    labels: Tensor  # (n,)


@dataclass(frozen=True)
class Source:
    """A data set in MNIST's format. All have the same file names, so their training labels must tell them apart."""

    name: str  # also the name of its folder under the root
    classes: tuple[str, ...]
    training_size: int
    first_labels: tuple[int, ...]
    downloader: type[datasets.MNIST] | None = None
    installed: Path | None = None  # where a system package, or this one, puts it


MNIST = Source(
    "MNIST",
    classes=tuple("0123456789"),
    training_size=60_000,
    first_labels=(5, 0, 4, 1, 9, 2, 1, 3),
    downloader=datasets.MNIST,
)
FASHION = Source(
    "FashionMNIST",
    classes=tuple(datasets.FashionMNIST.classes),
    training_size=60_000,
    first_labels=(9, 0, 0, 3, 0, 2, 7, 2),
    downloader=datasets.FashionMNIST,
    installed=Path("/usr/share/datasets/fashion-mnist"),
)
FASHION_SAMPLE = Source(
    "FashionSample",
    classes=FASHION.classes,
    training_size=4200,
    first_labels=FASHION.first_labels,
    installed=SHIPPED / "datasets" / "sample",
)


def default_root() -> Path:
    fallback = SHIPPED / "datasets" if IS_CLONE else Path.home() / ".cache" / "mtl-mwgrad"
    return Path(os.environ.get("MWGRAD_DATA") or fallback)


def load_source(source: Source, root: Path) -> tuple[Images, Images]:
    """The training and test images: from `root`, else from where they are installed, else downloaded."""
    folder = _find(source, root) or _download(source, root)
    log.info("%s: %s", source.name, folder)
    return _images(folder, TRAIN_IMAGES, TRAIN_LABELS), _images(folder, TEST_IMAGES, TEST_LABELS)


def _find(source: Source, root: Path) -> Path | None:
    """The first folder that holds all files of the `source`."""
    for folder in (root / source.name / "raw", root / source.name, root, source.installed):
        if folder is None or not all(_path(folder, name).is_file() for name in FILES):
            continue
        labels = _read(_path(folder, TRAIN_LABELS), read_label_file)
        first_labels = tuple(labels[: len(source.first_labels)].tolist())
        if len(labels) == source.training_size and first_labels == source.first_labels:
            return folder
        if folder != root:  # the root serves all sources, so it may well hold another one
            raise ValueError(f"{folder} holds another data set than {source.name}. {_CURE}")
    return None


def _download(source: Source, root: Path) -> Path:
    """Fetch the files into torchvision's folder under `root`, and return that. Only whole files reach it."""
    if source.downloader is None:
        raise FileNotFoundError(f"The bundled sample in {source.installed} has lost a file. Install mtl-mwgrad again.")
    folder = root / source.name / "raw"
    downloads.announce(f"{source.name} to {folder}")
    require_writable(folder / f"{TRAIN_IMAGES}.gz")
    try:
        with TemporaryDirectory(dir=folder) as scratch:
            fetched = source.downloader(scratch, download=True)
            for name in FILES:
                Path(fetched.raw_folder, f"{name}.gz").replace(folder / f"{name}.gz")
    except (RuntimeError, OSError, HTTPException) as error:
        cause = " ".join(str(error).split())
        package = "install Debian's dataset-fashion-mnist, " if source is FASHION else ""
        raise FileNotFoundError(
            f"{source.name} is not under {root}, and downloading it failed ({cause}). Point "
            f"--data.root or MWGRAD_DATA at a folder with its four IDX files, {package}connect to the "
            "network, or use --config quickstart.yaml, which needs no download."
        ) from None
    return folder


def _images(folder: Path, images_name: str, labels_name: str) -> Images:
    path = _path(folder, images_name)
    pixels = _read(path, read_image_file)
    labels = _read(_path(folder, labels_name), read_label_file)
    if pixels.shape != (len(labels), 28, 28):
        raise ValueError(f"{path} does not hold an image of 28×28 pixels for each of {len(labels):,} labels. {_CURE}")
    return Images(pixels, labels)


def _path(folder: Path, name: str) -> Path:
    """The IDX file `name` if it is there, and else its gzipped form."""
    return folder / name if (folder / name).is_file() else folder / f"{name}.gz"


def _read(path: Path, reader: Callable[[str], Tensor]) -> Tensor:
    """`reader` is one of torchvision's, which take only uncompressed files."""
    try:
        if path.suffix != ".gz":
            return reader(str(path))
        with TemporaryDirectory() as scratch:  # the file's own folder may be read-only
            extract_archive(path, scratch)
            return reader(os.path.join(scratch, path.stem))
    except (AssertionError, BadGzipFile, EOFError, RuntimeError, TypeError, ValueError, zlib.error):
        raise ValueError(f"{path} is cut off, damaged or not an IDX file. {_CURE}") from None
