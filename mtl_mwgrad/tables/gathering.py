"""Joining what is made of a table's pieces. Beyond a single piece, it lies in temporary files that are mapped."""

import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain
from typing import IO

import numpy as np

#: Arrays with a row for each row of a table, by their role and their column. One of no particular column has "".
Arrays = dict[tuple[str, str], np.ndarray]


def gathered(pieces: Iterable[Arrays]) -> Arrays:
    """The arrays of all pieces, one below the other. Each piece must have the same keys."""
    rest = iter(pieces)
    first = next(rest)
    second = next(rest, None)
    if second is None:
        return first
    with ExitStack() as stack:
        stacks: dict[tuple[str, str], _InMemory | _InFile] = {}
        for key, array in first.items():
            if array.dtype == object or not array.size:  # neither can be mapped
                stacks[key] = _InMemory()
            else:
                stacks[key] = _InFile(stack.enter_context(tempfile.TemporaryFile(buffering=0)), array)
        for piece in chain([first, second], rest):
            for key, array in piece.items():
                stacks[key].add(array)
        return {key: arrays.joined() for key, arrays in stacks.items()}


def with_role(arrays: Arrays, role: str) -> dict[str, np.ndarray]:
    """The arrays of one role, by their column."""
    return {name: array for (own_role, name), array in arrays.items() if own_role == role}


class _InMemory:
    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []

    def add(self, array: np.ndarray) -> None:
        self._arrays.append(array)

    def joined(self) -> np.ndarray:
        return np.concatenate(self._arrays)


class _InFile:
    def __init__(self, file: IO[bytes], like: np.ndarray) -> None:
        self._file = file
        self._dtype = like.dtype
        self._row_shape = like.shape[1:]
        self._rows = 0

    def add(self, array: np.ndarray) -> None:
        try:
            array.astype(self._dtype, casting="same_kind", copy=False).tofile(self._file)
        except OSError as error:
            raise OSError(
                f"The encoded table does not fit into {tempfile.gettempdir()} ({error}). "
                "Make room there, or name another folder in the environment variable TMPDIR."
            ) from None
        self._rows += len(array)

    def joined(self) -> np.ndarray:
        """The mapping outlives the file's handle."""
        return np.asarray(np.memmap(self._file, self._dtype, "r+", shape=(self._rows, *self._row_shape)))
