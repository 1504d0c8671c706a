"""Replaced by `progress.with_progress`."""

from collections.abc import Iterator

from mtl_mwgrad.progress import with_progress


def ticking(steps: int, what: str) -> Iterator[int]:
    return iter(with_progress(range(steps), what))
