"""Reading MNIST's IDX format."""

import gzip
import hashlib
import math
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: Five times MNIST's largest file. A header that claims more is not believed.
MAX_BYTES = 256 * 2**20


class IdxFile(NamedTuple):
    array: np.ndarray
    md5: str  # of the decompressed bytes, because mirrors compress differently


def read_idx(path: Path) -> IdxFile:
    """Read an IDX file of unsigned bytes, gzipped or not."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if compressed else path.open("rb") as stream:
            magic = stream.read(4)
            if magic not in (b"\0\0\x08\x01", b"\0\0\x08\x03"):
                raise unusable(path, "is not an IDX file of images or labels")
            sizes = stream.read(4 * magic[3])
            shape = struct.unpack(f">{magic[3]}I", sizes)
            claimed = math.prod(shape)
            body = stream.read(min(claimed, MAX_BYTES) + 1)
    except (EOFError, gzip.BadGzipFile, zlib.error, struct.error):
        raise unusable(path, "is cut off or damaged") from None
    if len(body) < claimed:
        raise unusable(path, f"is cut off: its header claims {claimed:,} bytes of data, and {len(body):,} were read")
    if len(body) > claimed:
        raise unusable(path, f"holds more than the {claimed:,} bytes that its header claims")
    digest = hashlib.md5(magic + sizes, usedforsecurity=False)
    digest.update(body)
    return IdxFile(np.frombuffer(body, np.uint8).reshape(shape).copy(), digest.hexdigest())


def unusable(path: Path, problem: str) -> ValueError:
    return ValueError(f"{path} {problem}. It was left in place: replace or remove it, or set --data.root elsewhere.")
