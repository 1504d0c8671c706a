"""Shortens jsonargparse's errors to one line. Its messages list a failure for every member of a union type."""

import inspect
import re
from argparse import ArgumentError, ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager

import mtl_mwgrad
from mtl_mwgrad.checks import suggestion

#: For each setting that takes one of this package's classes, the name of their base class.
_BASES = {"estimator": "Estimator", "weighting": "Weighting", "tasks": "Task", "data": "LightningDataModule"}
_NOISE = re.compile(r"Parser key \S+$|Does not validate|Subtypes|Errors:|Given value|Problem with|NoneType")


@contextmanager
def one_line_errors(parser: ArgumentParser) -> Iterator[None]:
    try:
        yield
    except ArgumentError as error:
        flags = [option for action in parser._actions for option in action.option_strings]
        raise ValueError(f"{_condensed(str(error), flags)} See --help.") from None


def _condensed(message: str, flags: list[str]) -> str:
    if unknown := re.search(r"[Uu]nrecognized arguments: ([^\s=]+)", message):
        return f"There is no flag {unknown[1]}.{suggestion(unknown[1], flags)}"
    keys = dict.fromkeys(key for key in re.findall(r'Parser key "([^"]+)"', message) if key != "config")
    key = ".".join(keys)
    if unknown := re.search(r"(?:Group '(\S+)' does not accept option|Option) '(\S+)'", message):
        name = ".".join(filter(None, [key, *unknown.groups()]))
        arguments = [f"{key}.{argument}" for kind in _classes(key) for argument in inspect.signature(kind).parameters]
        return f"There is no setting {name}.{suggestion(name, arguments or [flag[2:] for flag in flags])}"
    if unknown := re.search(r"Expected a path but (\S+) either", message):
        choices = "".join(f"{kind.__name__}, " for kind in _classes(key))
        return f"{key}: {unknown[1]} names no class, or several. Give {choices and choices + 'or '}a full import path."
    lines = [line.strip(" -") for line in message.splitlines() if line.strip(" -")]
    details = [re.sub(r'^(Parser key "[^"]+": )+', "", line) for line in lines if not _NOISE.search(line)]
    detail = re.sub(r"<class '(\w+)'>|^Type .* callable class: ", r"\1", details[0] if details else lines[-1])
    if literals := re.findall(r"Expected a typing.Literal\[(.*?)\]", message):
        detail = f"Expected one of {', '.join(literals)}"
    value = re.search(r"(?:Given|Got) value: (.*)", message)
    got = f", not {value[1]}" if value and detail.startswith("Expected") else ""
    return f"{key or 'The settings'}: {detail.partition('. Got value')[0].rstrip('.')[:300]}{got}."


def _classes(key: str) -> list[type]:
    """The public classes that the setting `key` takes."""
    bases = {base for word, base in _BASES.items() if key.endswith(word)}
    public = (getattr(mtl_mwgrad, name) for name in mtl_mwgrad.__all__)
    return [kind for kind in public if inspect.isclass(kind) and bases & {base.__name__ for base in kind.__mro__[1:]}]
