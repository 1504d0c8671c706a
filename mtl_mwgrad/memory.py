"""When glibc keeps the memory that tensors have freed, and when it gives that memory back to the system.

With any other C library, these functions do nothing.
"""

import ctypes
import platform

#: The number of batches between two releases. After a release, the next batch has to fault its pages in again.
BATCHES_PER_RELEASE = 16
#: Two of `mallopt`'s options, as glibc's malloc.h numbers them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Make glibc keep freed memory. Otherwise each step pays page faults to get its activations' memory back.

    This lasts as long as the process, so only the commands call it.
    """
    if _has_glibc():
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**30)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**30)


def release_freed_memory() -> None:
    """Give freed memory back to the system."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def release_every_few_batches(batch_index: int) -> None:
    """Call this after each batch of a loop that keeps its answers, with the batch's index from 0.

    The small answers come to lie between the large activations, and glibc then seldom reuses the activations' room.
    Without a release now and then, the process would grow with the number of rows.
    """
    if (batch_index + 1) % BATCHES_PER_RELEASE == 0:
        release_freed_memory()


def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
