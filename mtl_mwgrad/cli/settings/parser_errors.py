"""jsonargparse's errors on one line, with a hint where a name is unknown."""

import re
from argparse import ArgumentError, ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager

from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.cli.settings.public_classes import constructor_defaults, public_classes

#: The lines of its messages that begin so name no cause.
_FILLERS = (
    "Does not validate",
    "Subtypes:",
    "Errors:",
    "Expected a <class 'NoneType'>",
    "Expected a path but",
    "Given value type:",
    "Given value: NestedArg",
    "Given value: Namespace",
)
_UNKNOWN_NAME = re.compile(r"(?:nrecognized arguments: |[Oo]ption ')([^\s=']+)")


@contextmanager
def one_line_errors(parser: ArgumentParser) -> Iterator[None]:
    try:
        yield
    except ArgumentError as error:
        lines = [line.strip(" -") for line in str(error).splitlines()]
        causes = [line[:300] for line in lines if line and not line.startswith(_FILLERS)]
        message = "; ".join(causes).replace(":; ", ": ").rstrip(".")
        raise ValueError(f"{message}.{_hint(str(error), parser)} See --help.") from None


def _hint(message: str, parser: ArgumentParser) -> str:
    classes = public_classes()
    unknown = _UNKNOWN_NAME.search(message)
    if unknown is None:
        choices = [name for name, cls in classes.items() if _mentions_a_base(message, cls)]
        is_unknown_class = choices and "Expected a dot import path" in message
        return f" Choose {', '.join(choices)}, or give a full import path." if is_unknown_class else ""
    for name, cls in classes.items():
        if f"class_path 'mtl_mwgrad.{name}'" in message:
            return suggestion(unknown[1], constructor_defaults(cls))
    flags = [flag for action in parser._actions for flag in action.option_strings]
    if unknown[1].startswith("-"):
        return suggestion(unknown[1], flags)
    return suggestion(unknown[1], [flag.lstrip("-") for flag in flags])


def _mentions_a_base(message: str, cls: type) -> bool:
    return any(f"{base.__module__}.{base.__name__}" in message for base in cls.__mro__[1:])
