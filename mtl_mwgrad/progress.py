"""tqdm's progress bars, in a form that suits a terminal or the log file of a batch job."""

import sys
import time
from collections.abc import Iterable
from typing import TextIO, TypeVar

from tqdm import auto, tqdm

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 15


def with_progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """The `items`, with their progress on standard error if going through them takes a while.

    `total` is their number, which is needed only if they have no `len`.
    """
    if can_redraw(sys.stderr):
        return auto.tqdm(items, description, total, delay=2, leave=False)
    return LogBar(items, description, total, delay=SECONDS_BETWEEN_LINES, leave=False)


def can_redraw(stream: TextIO) -> bool:
    """Whether the stream leads to a terminal or a notebook, and not to a file or a pipe."""
    return stream.isatty() or "ipykernel" in sys.modules


class LogBar(tqdm):
    """A bar for a file or a pipe, where redraws would pile up. It writes a whole line now and then."""

    _next_line = 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        """tqdm calls this to draw the bar, and with an empty `msg` to erase it."""
        if msg is None and self.n > 0 and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + SECONDS_BETWEEN_LINES
            print(self, file=self.fp, flush=True)
