"""What the commands' parsers share."""

import argparse
from typing import Any, NoReturn

import yaml
from jsonargparse import get_loader

#: A flag with the text of its value.
Flag = tuple[str, str]

#: The flags for these settings are text even if they look like numbers or YAML.
_TEXTS = ("root", "path", "default_root_dir", "encoding")


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, like every other error."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(f"mwgrad {command}", description=description, allow_abbrev=False)

    def add_checkpoint(self) -> None:
        self.add_argument("--ckpt_path", required=True, metavar="FILE", help="a run's best.ckpt or last.ckpt")
        self.add_argument("--trust", action="store_true", help="import the modules that the checkpoint names")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def take_flags(arguments: list[str], *names: str) -> tuple[list[Flag], list[str]]:
    """The flags `--name VALUE` and `--name.key=VALUE` for any of the `names`, and the other arguments."""
    taken = []
    others = []
    words = iter(arguments)
    for word in words:
        flag, has_value, value = word.partition("=")
        if not any(flag == name or flag.startswith(f"{name}.") for name in names):
            others.append(word)
            continue
        if not has_value:
            value = next(words, "--")
            if value.startswith("--"):
                raise ValueError(f"{flag} needs a value.")
        taken.append((flag, value))
    return taken, others


def flag_key(flag: str) -> str:
    """The argument that a flag sets, such as `path` for `--data.path` and for `--data.init_args.path`."""
    return flag.partition(".")[2].removeprefix("init_args.")


def flag_value(flag: str, text: str) -> Any:
    if flag_key(flag) in _TEXTS and text != "null":
        return text
    try:
        return parse_value(text)
    except yaml.YAMLError:
        raise ValueError(f"The value of {flag} is not valid YAML: {text}. Quote it or correct it.") from None


def parse_value(text: str) -> Any:
    """As LightningCLI's parser reads the value of a flag."""
    return get_loader("yaml")(text)
