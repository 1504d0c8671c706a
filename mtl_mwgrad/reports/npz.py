"""Writing an .npz whose arrays arrive a few rows at a time.

`numpy.savez` needs every array whole in memory, and it cannot store one under the name `file`.
"""

import tempfile
import zipfile
from array import array
from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np


def write_in_pieces(pieces: Iterable[Mapping[str, np.ndarray]], file: IO[bytes]) -> None:
    """Each piece has the next rows of some of the arrays, by their names."""
    arrays: dict[str, _SpooledArray] = {}
    with tempfile.TemporaryFile() as spool, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for piece in pieces:
            for name, rows in piece.items():
                if name not in arrays:
                    arrays[name] = _SpooledArray(spool)
                arrays[name].append(rows)
        for name, spooled in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                spooled.save(member)


class _SpooledArray:
    """An array whose rows wait in a temporary file, which it shares with the other arrays."""

    def __init__(self, spool: IO[bytes]) -> None:
        self.spool = spool
        self.shape: tuple[int, ...] = (0,)
        # Per piece, where its bytes lie and their type. A later piece of text may have longer strings.
        self.starts = array("q")
        self.sizes = array("q")
        self.dtypes: list[np.dtype] = []

    def append(self, rows: np.ndarray) -> None:
        if rows.dtype == object:  # reading objects would take pickle
            rows = rows.astype(str)
        self.starts.append(self.spool.tell())
        self.sizes.append(self.spool.write(rows.tobytes()))
        self.dtypes.append(rows.dtype)
        self.shape = (self.shape[0] + len(rows), *rows.shape[1:])

    def save(self, file: IO[bytes]) -> None:
        widest = np.result_type(*set(self.dtypes))
        np.lib.format.write_array_header_1_0(file, {"descr": widest.str, "fortran_order": False, "shape": self.shape})
        for start, size, dtype in zip(self.starts, self.sizes, self.dtypes, strict=True):
            self.spool.seek(start)
            rows = np.frombuffer(self.spool.read(size), dtype)
            file.write(rows.astype(widest).tobytes())
