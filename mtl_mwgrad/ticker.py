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
    last = time.monotonic()
    for step in range(steps):
        if time.monotonic() >= last + SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{what}: step {step:,} of {steps:,}", file=sys.stderr, flush=True)
        yield step
