"""How an error reaches the user: bad input in one line, a bug with its traceback."""

import os
import re
import sys
import traceback

#: The errors that bad input raises. Any other is a bug.
_EXPECTED = (ValueError, OSError, FloatingPointError, ImportError)
#: The module, the class and the message of the error that ends the last traceback in a text.
_LAST_ERROR = re.compile(r"(?s:.*)Traceback \(most recent call last\):\n(?: .*\n)+(?:(\S+)\.)?(\w+):? ?((?s:.*))")
_LOST_RANK = re.compile(r"gloo.*Connection (closed|reset) by peer")


def one_line(error: BaseException) -> str | None:
    """The message to print for bad input, or None if the traceback is to be shown."""
    if os.environ.get("MWGRAD_DEBUG"):
        return None
    kind, message = _original(error)
    # By name, because importing these classes would import torch.
    if issubclass(kind, _EXPECTED) or kind.__name__ in ("MisconfigurationException", "ProcessExitedException"):
        return message
    if message.startswith("Early stopping conditioned on metric"):  # Lightning raises a bare RuntimeError
        return message
    if _LOST_RANK.search(message):
        return "Another rank has ended. See its error, or whether it was killed."
    return None


def _original(error: BaseException) -> tuple[type, str]:
    """The class and the message. An error of a loader's worker or a spawned rank arrives as its traceback's text."""
    is_relayed = "\nOriginal Traceback" in str(error) or type(error).__name__ == "ProcessRaisedException"
    if not (is_relayed and (found := _LAST_ERROR.match(str(error)))):
        return type(error), str(error)
    kind = getattr(sys.modules.get(found[1] or "builtins"), found[2], None)
    return kind if isinstance(kind, type) else type(error), found[3].strip()


def show(error: BaseException) -> None:
    message = one_line(error)
    # One write, so that the lines of two ranks cannot run together.
    sys.stderr.write("".join(traceback.format_exception(error)) if message is None else f"error: {message}\n")
    sys.stderr.flush()
