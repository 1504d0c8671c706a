"""Joining what is made of a table's pieces, in temporary files that are mapped into memory."""

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from itertools import chain
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")


def gathered(pieces: Iterable[Mapping[Key, np.ndarray]]) -> dict[Key, np.ndarray]:
    """Each of the pieces has the same arrays, with a row of each for each of its own."""
    rest = iter(pieces)
    first = next(rest)
    if (second := next(rest, None)) is None:
        return dict(first)
    objects: dict[Key, list[np.ndarray]] = {key: [] for key, array in first.items() if array.dtype == object}
    with ExitStack() as stack:
        files = {key: stack.enter_context(tempfile.TemporaryFile(buffering=0)) for key in first if first[key][0:1].size}
        rows = 0
        for piece in chain([first, second], rest):
            rows += len(next(iter(piece.values())))
            for key in objects:
                objects[key].append(piece[key])
            try:
                for key in files.keys() - objects:
                    piece[key].astype(first[key].dtype, casting="same_kind", copy=False).tofile(files[key])
            except OSError as error:
                cure = "Make room there, or name another folder in the environment variable TMPDIR"
                raise OSError(
                    f"The encoded table does not fit into {tempfile.gettempdir()} ({error}). {cure}."
                ) from None
        shapes = {key: (rows, *array.shape[1:]) for key, array in first.items()}
        arrays = {key: np.empty(shapes[key], first[key].dtype) for key in first.keys() - files}
        for key in files.keys() - objects:
            arrays[key] = np.asarray(np.memmap(files[key], first[key].dtype, "r+", shape=shapes[key]))
    return {key: np.concatenate(objects[key]) if key in objects else arrays[key] for key in first}


def with_role(arrays: Mapping[tuple[str, str], np.ndarray], role: str) -> dict[str, np.ndarray]:
    """Of `arrays` by their role and their column, those of one role, by their column."""
    return {name: array for (own, name), array in arrays.items() if own == role}
