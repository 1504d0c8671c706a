"""When glibc keeps the memory that tensors have freed, and when it gives that back."""

import ctypes
import platform
from itertools import cycle
from typing import Any

#: Batches between two releases. Each costs the next batch its page faults.
BATCHES_PER_RELEASE = 16
_places = cycle(range(1, BATCHES_PER_RELEASE + 1))


def keep_freed_memory() -> None:
    """Make glibc keep freed memory. Otherwise each step pays page faults to get its activations' memory back."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**30)
        libc.mallopt(trim_threshold, 2**30)


def release_freed_memory(*_: Any) -> None:
    """glibc seldom reuses the room of a large tensor that has small ones around it, and keeps it all the same."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def count_batch() -> None:
    """For a batch whose answers are kept. They would pin its activations' room, so memory would grow with the rows."""
    if next(_places) == BATCHES_PER_RELEASE:
        release_freed_memory()
