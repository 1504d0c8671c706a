"""What the commands' parsers share."""

import argparse
from typing import Any, NoReturn

import yaml

from mtl_mwgrad.cli.settings.config_files import parse_value


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, like every other error."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(f"mwgrad {command}", description=description, allow_abbrev=False)

    def add_checkpoint(self) -> None:
        self.add_argument("--ckpt_path", required=True, metavar="FILE", help="a run's best.ckpt or last.ckpt")
        self.add_argument("--trust", action="store_true", help="import the modules that the checkpoint names")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def take_flags(arguments: list[str], *names: str) -> tuple[list[tuple[str, str]], list[str]]:
    """Split off `--name VALUE` and `--name.key=VALUE` flags as (flag, value), and return the other arguments."""
    taken, others = [], []
    words = iter(arguments)
    for word in words:
        flag, has_value, value = word.partition("=")
        if not any(flag == name or flag.startswith(f"{name}.") for name in names):
            others.append(word)
            continue
        if not has_value and (value := next(words, "--")).startswith("--"):
            raise ValueError(f"{flag} needs a value.")
        taken.append((flag, value))
    return taken, others


def flag_value(flag: str, text: str) -> Any:
    try:
        return parse_value(text)
    except yaml.YAMLError:
        raise ValueError(f"The value of {flag} is not valid YAML: {text}. Quote it or correct it.") from None
