"""`mwgrad`. A command's module is imported only when it runs, which keeps `--help` instant."""

import argparse
import os
import re
import sys
from importlib import import_module

from mtl_mwgrad import __version__

COMMANDS = {
    "train": "train an ensemble from YAML configs, then test it",
    "evaluate": "score a checkpoint, and draw its calibration",
    "predict": "write predictions with their uncertainty for images or a table",
    "export": "write a checkpoint as a torch.export program",
    "compare": "run a grid of data sets, methods and seeds, and tabulate it",
    "sample": "run and draw the paper's synthetic sampling experiments",
}

#: The errors that bad input raises. Any other is a bug, and keeps its traceback.
_EXPECTED = (ValueError, OSError, FloatingPointError, ImportError)
_EXPECTED_IN_A_WORKER = re.compile(r"^(?:ValueError|OSError|FloatingPointError|FileNotFoundError): (.*)\s*\Z", re.M)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    command = _parser().parse_args(arguments[:1]).command
    if command == "train" or "--trust" in arguments:
        sys.path.append(os.getcwd())  # a class_path may name a module there
    try:
        import_module(f"mtl_mwgrad.cli.commands.{command}").run(arguments[1:])
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except Exception as error:
        message = _message(error)
        if message is None or os.environ.get("MWGRAD_DEBUG"):
            raise
        print(f"error: {message}", file=sys.stderr)
        raise SystemExit(1) from None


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


def _message(error: Exception) -> str | None:
    # By name, because importing these classes would import torch.
    if isinstance(error, _EXPECTED) or type(error).__name__ in ("MisconfigurationException", "ProcessExitedException"):
        return str(error)
    if str(error).startswith("Early stopping conditioned on metric"):  # Lightning raises a bare RuntimeError
        return str(error)
    if type(error).__name__ == "ProcessRaisedException" and (found := _EXPECTED_IN_A_WORKER.search(str(error))):
        return found[1]
    return None
