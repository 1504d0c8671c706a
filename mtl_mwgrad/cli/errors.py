"""How an error reaches the user: bad input in one line, a bug with its traceback."""

import errno
import os
import re
import sys
import traceback

#: The errors that bad input raises. Any other is a bug.
_EXPECTED = (ValueError, OSError, FloatingPointError, ImportError)
#: Lightning's and torch's errors of that kind. They go by name, because importing them would slow `mwgrad --help`.
_EXPECTED_NAMES = ("MisconfigurationException", "ProcessExitedException")
#: The error that ends the last traceback in a text.
_LAST_ERROR = re.compile(
    r"(?s:.*)Traceback \(most recent call last\):\n(?: .*\n)+"
    r"(?:(?P<module>\S+)\.)?(?P<name>\w+):? ?(?P<message>(?s:.*))"
)
_LOST_RANK = re.compile(r"gloo.*Connection (closed|reset) by peer")


def one_line(error: BaseException) -> str | None:
    """The message to print for bad input, or None if the traceback is to be shown."""
    if os.environ.get("MWGRAD_DEBUG"):
        return None
    if "you tried to log" in str(error) and isinstance(error.__cause__, OSError):
        error = error.__cause__  # Lightning blames the logged value for a log that cannot be written.
    kind, message = _original(error)
    if message.startswith(f"[Errno {errno.ENOSPC}]"):
        return f"{message}. Free some space, or write to another disk."
    if issubclass(kind, _EXPECTED) or kind.__name__ in _EXPECTED_NAMES:
        return message
    if message.startswith("Early stopping conditioned on metric"):  # Lightning raises a bare RuntimeError.
        return message
    if _LOST_RANK.search(message):
        return "Another rank has ended. See its error, or whether it was killed."
    return None


def _original(error: BaseException) -> tuple[type, str]:
    """The class and the message. An error of a loader's worker or a spawned rank arrives as its traceback's text."""
    text = str(error)
    is_relayed = "\nOriginal Traceback" in text or type(error).__name__ == "ProcessRaisedException"
    found = _LAST_ERROR.match(text) if is_relayed else None
    if found is None:
        return type(error), text
    module = sys.modules.get(found["module"] or "builtins")
    kind = getattr(module, found["name"], None)
    if not isinstance(kind, type):
        kind = type(error)
    return kind, found["message"].strip()


def show(error: BaseException) -> None:
    message = one_line(error)
    text = "".join(traceback.format_exception(error)) if message is None else f"error: {message}\n"
    sys.stderr.write(text)  # A single write keeps the lines of two ranks apart.
    sys.stderr.flush()
