"""Giving freed memory back: glibc seldom reuses the room of a large tensor that has small ones around it."""

import ctypes
import platform
from itertools import cycle
from typing import Any

#: Batches between two releases. Each costs the next batch its page faults.
BATCHES_PER_RELEASE = 16
_places = cycle(range(1, BATCHES_PER_RELEASE + 1))


def release_freed_memory(*_: Any) -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def count_batch() -> None:
    """For a batch whose answers are kept. They would pin its activations' room, so memory would grow with the rows."""
    if next(_places) == BATCHES_PER_RELEASE:
        release_freed_memory()
