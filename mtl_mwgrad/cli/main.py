"""`mwgrad`. A command's module is imported only when it runs, which keeps `--help` instant."""

import argparse
import gc
import sys
from importlib import import_module
from types import ModuleType

from mtl_mwgrad import __version__
from mtl_mwgrad.cli import console, errors, working_folder

COMMANDS = {
    "train": "train an ensemble from YAML configs, then test it",
    "evaluate": "score a checkpoint, and draw its calibration",
    "predict": "write predictions with their uncertainty for images or a table",
    "export": "write a checkpoint as a torch.export program",
    "compare": "run a grid of data sets, methods and seeds, and tabulate it",
    "sample": "run and draw the paper's synthetic sampling experiments",
}


def main(arguments: list[str] | None = None) -> None:
    console.tolerate_any_character()
    arguments = sys.argv[1:] if arguments is None else arguments
    command = _parser().parse_args(arguments[:1]).command
    try:
        with working_folder.hidden_from_children():
            _imported(command).run(arguments[1:])
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except Exception as error:
        if errors.one_line(error) is None:
            raise
        console.flush_or_drop_output()
        errors.show(error)
        raise SystemExit(1) from None


def _imported(command: str) -> ModuleType:
    """Import the command's module with the garbage collector off.

    torch and Lightning create about a million objects that live until the end, and scanning them only takes time.
    """
    name = f"mtl_mwgrad.cli.commands.{command}"
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mwgrad",
        description="Multi-task learning and multi-target sampling with Multiple Wasserstein Gradient Descent.",
        epilog="`mwgrad COMMAND --help` lists a command's options. MWGRAD_DEBUG=1 shows an error's traceback.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser
