"""Cut the bundled sample, the first 420 training and 100 test images of each Fashion-MNIST class.

Run `python scripts/cut_sample.py`. It writes the four IDX files in datasets/sample/.
"""

import gzip
import struct
from pathlib import Path

import torch

from mtl_mwgrad.data.benchmarks.sources import FASHION, FILES, Images, default_root, load_source

FOLDER = Path(__file__).parents[1] / "datasets" / "sample"


def first_of_each_class(images: Images, count: int) -> Images:
    per_class = [(images.labels == label).nonzero().flatten()[:count] for label in range(10)]
    rows = torch.cat(per_class).sort().values
    return Images(images.pixels[rows], images.labels[rows])


def main() -> None:
    train, test = load_source(FASHION, default_root())
    arrays = [*first_of_each_class(train, 420), *first_of_each_class(test, 100)]
    for name, array in zip(FILES, arrays, strict=True):
        header = struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape)
        data = header + array.to(torch.uint8).numpy().tobytes()
        (FOLDER / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    main()
