"""What a command shows of this package's messages and of its libraries'. These settings hold for its whole process."""

import logging
import os
import threading
import warnings

from lightning.pytorch import Callback, LightningModule, Trainer

#: Lightning's advice that does not apply here.
_NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*Total length of `list` across ranks is zero",
    ".*Total length of `DataLoader` across ranks is zero",
    ".*is not supported by the model summary",
    ".*it is recommended to use `Trainer\\(devices=1",
    "SWA is currently only supported every epoch",  # It is about the schedule that SWA is replacing.
    ".*isinstance\\(treespec, LeafSpec\\)",
)


def show_notes() -> None:
    """Print what this package logs, such as where it found the data, and quieten the libraries."""
    _quieten_libraries()
    _log_to_stdout("mtl_mwgrad")


class QuietWorkers(Callback):
    """Quietens the libraries in a process that ddp_spawn starts, which inherits no logging settings."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        _quieten_libraries()


def _quieten_libraries() -> None:
    """Leave only those of their messages that need attention."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    _log_to_stdout("lightning.pytorch.profilers")  # A profiler logs the report that was asked for.
    for message in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    warnings.formatwarning = _without_source  # type: ignore[assignment]
    # The parser warns that another class of optimiser keeps the arguments given so far, such as `lr`. That is meant.
    os.environ["JSONARGPARSE_DEPRECATION_WARNINGS"] = "off"
    threading.excepthook = _report_unless_tensorboards


def _log_to_stdout(name: str) -> None:
    log = logging.getLogger(name)
    log.handlers = [_Printer()]
    log.setLevel(logging.INFO)
    log.propagate = False


class _Printer(logging.Handler):
    """Lets unwritable output end the command. A `StreamHandler` would print a traceback for each message."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{self.format(record)}\n", end="", flush=True)


def _without_source(message: Warning | str, *where: object, **line: object) -> str:
    """The line of code that gave a warning says nothing to the user of a command."""
    return f"Warning: {message}\n"


def _report_unless_tensorboards(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard raises the error of its writing thread again in the main thread, where it becomes one line."""
    if not type(failure.thread).__module__.startswith("tensorboard."):
        threading.__excepthook__(failure)
