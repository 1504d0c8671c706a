"""No download starts without a word."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_refusal: ContextVar[str | None] = ContextVar("refusal", default=None)


def announce(what: str) -> None:
    """Call it before each download. It prints, because a quiet run silences the log and the warnings."""
    refusal = _refusal.get()
    if refusal is not None:
        raise FileNotFoundError(f"This needs a download of {what}. {refusal}")
    print(f"Downloading {what}.", file=sys.stderr, flush=True)


@contextmanager
def refused(reason_and_cure: str) -> Iterator[None]:
    """Within it, `announce` raises an error that ends in `reason_and_cure`."""
    token = _refusal.set(reason_and_cure)
    try:
        yield
    finally:
        _refusal.reset(token)
