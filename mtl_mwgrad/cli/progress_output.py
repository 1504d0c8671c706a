"""Standard output for a command whose results are files, and which only prints its progress."""

import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO


class ProgressOutput:
    """Wraps `stream`. Once that fails, as a closed pipe or a log on a full disk does, the rest is dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()  # so that no later flush has anything to fail on
        except OSError as error:
            failed, self._stream = self._stream, io.StringIO()
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), failed.fileno())  # or Python's own flush at exit would fail
            with suppress(OSError):  # it may lead to the same place
                print(f"The run goes on without its standard output: {error.strerror}.", file=sys.stderr)
        return len(text)
