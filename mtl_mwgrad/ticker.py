"""Progress that suits where it is written."""

import sys
import time
from collections.abc import Iterator

from tqdm.auto import trange

SECONDS_BETWEEN_LINES = 15


def ticking(steps: int, what: str) -> Iterator[int]:
    """`range(steps)`, with a bar in a terminal or a notebook, and now and then a plain line in a file or a pipe."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        yield from trange(steps, desc=what, delay=2, leave=False)
        return
    started = last = time.monotonic()
    for step in range(steps):
        if time.monotonic() >= last + SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            left = f", about {duration((last - started) / step * (steps - step))} left" if step else ""
            print(f"{what}: step {step:,} of {steps:,}{left}", file=sys.stderr, flush=True)
        yield step


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 0):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
