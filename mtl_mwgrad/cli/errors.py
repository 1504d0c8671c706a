"""How an error reaches the user: bad input in one line, a bug with its traceback."""

import os
import re
import sys
import traceback

#: The errors that bad input raises. Any other is a bug.
_EXPECTED = (ValueError, OSError, FloatingPointError, ImportError)
_EXPECTED_IN_A_WORKER = re.compile(r"^(?:ValueError|OSError|FloatingPointError|FileNotFoundError): (.*)\s*\Z", re.M)
_LOST_RANK = re.compile(r"gloo.*Connection (closed|reset) by peer")


def one_line(error: BaseException) -> str | None:
    """The message to print for bad input, or None if the traceback is to be shown."""
    if os.environ.get("MWGRAD_DEBUG"):
        return None
    # By name, because importing these classes would import torch.
    if isinstance(error, _EXPECTED) or type(error).__name__ in ("MisconfigurationException", "ProcessExitedException"):
        return str(error)
    if str(error).startswith("Early stopping conditioned on metric"):  # Lightning raises a bare RuntimeError
        return str(error)
    if type(error).__name__ == "ProcessRaisedException":
        return found[1] if (found := _EXPECTED_IN_A_WORKER.search(str(error))) else None
    if _LOST_RANK.search(str(error)):
        return "Another rank has ended. See its error, or whether it was killed."
    return None


def show(error: BaseException) -> None:
    message = one_line(error)
    # One write, so that the lines of two ranks cannot run together.
    sys.stderr.write("".join(traceback.format_exception(error)) if message is None else f"error: {message}\n")
    sys.stderr.flush()
