"""Finding and verifying the source images."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad import downloads
from mtl_mwgrad.data.benchmarks.download import download
from mtl_mwgrad.data.benchmarks.idx import read_idx, unusable
from mtl_mwgrad.files import IS_CLONE, SHIPPED

log = logging.getLogger(__name__)

FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


class Images(NamedTuple):
    pixels: Tensor  # (n, 28, 28), uint8
    labels: Tensor  # (n,)


@dataclass(frozen=True)
class Source:
    """A data set in MNIST's format."""

    name: str  # its class and its folder in torchvision
    classes: tuple[str, ...]
    checksums: tuple[str, ...]  # MD5 of the decompressed FILES
    installed: Path | None = None  # where a system package, or this one, puts it


MNIST = Source(
    "MNIST",
    tuple("0123456789"),
    (
        "6bbc9ace898e44ae57da46a324031adb",
        "a25bea736e30d166cdddb491f175f624",
        "2646ac647ad5339dbf082846283269ea",
        "27ae3e4e09519cfbb04c329615203637",
    ),
)
FASHION = Source(
    "FashionMNIST",
    (
        "T-shirt/top",
        "Trouser",
        "Pullover",
        "Dress",
        "Coat",
        "Sandal",
        "Shirt",
        "Sneaker",
        "Bag",
        "Ankle boot",
    ),
    (
        "f4a8712d7a061bf5bd6d2ca38dc4d50a",
        "9018921c3c673c538a1fc5bad174d6f9",
        "8181f5470baa50b63fa0f6fddb340f0a",
        "15d484375f8d13e6eb1aabb0c3f46965",
    ),
    Path("/usr/share/datasets/fashion-mnist"),
)
FASHION_SAMPLE = Source(
    "FashionSample",
    FASHION.classes,
    (
        "e0ea35359c4b9b5f4fdd574e6b593fbe",
        "d440c5267b8d0a3d0c211ebc38f7dbdc",
        "c5442ce2f064c32bf3ec2983a505322f",
        "a00963b89d54a5ab6dc42b2b2c57c0e7",
    ),
    SHIPPED / "datasets" / "sample",
)
_SOURCE_OF_CHECKSUM = {md5: source for source in (MNIST, FASHION, FASHION_SAMPLE) for md5 in source.checksums}


def default_root() -> Path:
    fallback = SHIPPED / "datasets" if IS_CLONE else Path.home() / ".cache" / "mtl-mwgrad"
    return Path(os.environ.get("MWGRAD_DATA") or fallback)


def load_source(source: Source, root: Path) -> tuple[Images, Images]:
    """The training and test images: from `root`, else from where they are installed, else downloaded."""
    named_folders = [root / source.name / "raw", root / source.name]
    folders = [*named_folders, root, *filter(None, [source.installed])]
    arrays, used = [], {}
    for name, checksum in zip(FILES, source.checksums, strict=True):
        for path in (folder / file for folder in folders for file in (name, f"{name}.gz")):
            if not path.is_file():
                continue
            array, found = read_idx(path)
            if found == checksum:
                break
            # The data sets share their file names, so a file directly in `root` may belong to another one.
            if path.parent != root or _SOURCE_OF_CHECKSUM.get(found, source) is source:
                raise unusable(path, f"is not {source.name}'s {name}: its checksum differs")
        else:
            path = _fetch(source, name, named_folders[0], root)
            array, found = read_idx(path)
            if found != checksum:
                raise unusable(path, f"was downloaded, but is not {source.name}'s {name}")
        arrays.append(torch.from_numpy(array))
        used[str(path.parent)] = True
    log.info("%s: %s", source.name, ", ".join(used))
    return Images(arrays[0], arrays[1].long()), Images(arrays[2], arrays[3].long())


def _fetch(source: Source, name: str, folder: Path, root: Path) -> Path:
    if source is FASHION_SAMPLE:
        raise FileNotFoundError(f"The bundled sample has lost {name}.gz. Install mtl-mwgrad again.")
    downloads.announce(f"{source.name}'s {name} to {folder}")
    try:
        return download(source.name, f"{name}.gz", folder)
    except ConnectionError as error:
        package = "install Debian's dataset-fashion-mnist, " if source is FASHION else ""
        raise FileNotFoundError(
            f"{source.name}'s {name} is not under {root}, and downloading it failed ({error}). Point "
            f"--data.root or MWGRAD_DATA at a folder with its four IDX files, {package}connect to the "
            "network, or use --config quickstart.yaml, which needs no download."
        ) from None
