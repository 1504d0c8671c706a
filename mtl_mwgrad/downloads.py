"""No download starts without a word."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_refusal: ContextVar[str | None] = ContextVar("refusal", default=None)


def announce(what: str) -> None:
    """Call it before each download. It prints, because a quiet run silences the log and the warnings."""
    if (refusal := _refusal.get()) is not None:
        raise FileNotFoundError(f"This needs a download of {what}. {refusal}")
    print(f"Downloading {what}.", file=sys.stderr, flush=True)


@contextmanager
def refused(reason_and_cure: str) -> Iterator[None]:
    token = _refusal.set(reason_and_cure)
    try:
        yield
    finally:
        _refusal.reset(token)


@contextmanager
def relayed_from(log: Path) -> Iterator[None]:
    """Repeat the announcements that another process adds to its `log` meanwhile."""
    has_ended = threading.Event()

    def relay(unread: int) -> None:
        is_last = False
        with log.open("rb") as file:
            while not is_last:
                is_last = has_ended.wait(0.2)
                file.seek(unread)
                for line in (line for line in file.readlines() if line.endswith(b"\n")):
                    unread += len(line)
                    if line.startswith(b"Downloading "):
                        sys.stderr.write(line.decode(errors="replace").rstrip() + "\n")

    (thread := threading.Thread(target=relay, args=[log.stat().st_size])).start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
