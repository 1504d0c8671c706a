"""A command's standard output, which may lack some characters, as Windows' cp1252 does, or may fail altogether."""

import codecs
import io
import os
import sys

_PLAIN = {"²": "2", "×": "x", "±": "+/-", "–": "-", "—": "-", "…": "...", "’": "'", "≤": "<=", "≥": ">=", "→": "->"}


def tolerate_any_character() -> None:
    codecs.register_error("mwgrad", _plain)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and (stream.errors == "strict" or stream.encoding.lower() != "utf-8"):
            stream.reconfigure(errors="mwgrad")


def _plain(error: UnicodeError) -> tuple[str, int]:
    """Replace characters by look-alikes or escapes. Question marks could make two class names look the same."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = "".join(_PLAIN.get(character, character) for character in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end


def flush_or_drop_output() -> None:
    """Call it before exiting on an error. Python would report unwritable output a second time as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
