"""A TensorBoard or CSV log that ends, with one warning, when it cannot be written. The run goes on."""

import atexit
import io
import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event, SessionLog  # type: ignore[import-untyped]
from tensorboard.summary.writer.record_writer import RecordWriter  # type: ignore[import-untyped]
from torch.utils.tensorboard import FileWriter, SummaryWriter

from mtl_mwgrad.files import unwritable
from mtl_mwgrad.training.lightning_internals import TensorBoardWithOwnWriter

log = logging.getLogger(__name__)


def tolerate_write_errors(trainer: Trainer) -> None:
    """Convert the Trainer's plain, local loggers in place, which keeps all their arguments."""
    tolerant: dict[type, type] = {TensorBoardLogger: _TolerantLogger, CSVLogger: _TolerantCSVLogger}
    for logger in trainer.loggers:
        if type(logger) in tolerant and "://" not in str(logger.save_dir):
            logger.__class__ = tolerant[type(logger)]


class _Dispensable:
    has_failed = False

    @contextmanager
    def giving_up_on_error(self, folder: Path, name: str = "TensorBoard's log") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self.has_failed:
                log.warning("The run goes on without %s. %s", name, unwritable(folder, error))
            self.has_failed = True


class _EventFile(FileWriter, _Dispensable):
    """Writes in the caller's thread. TensorBoard's own thread dies of an error, and prints its traceback."""

    def __init__(self, folder: str, suffix: str, purge_step: int | None) -> None:
        self.path = Path(folder, f"events.out.tfevents.{time.time():.6f}.{os.getpid()}{suffix}")
        self._pending = io.BytesIO()
        self.add_event(Event(file_version="brain.Event:2"))
        if purge_step is not None:
            self.add_event(Event(session_log=SessionLog(status=SessionLog.START)), purge_step)
        with self.giving_up_on_error(self.path.parent):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        atexit.register(self.flush)  # for what the user adds after the fit

    def get_logdir(self) -> str:
        return str(self.path.parent)

    def add_event(self, event: Any, step: int | None = None, walltime: float | None = None) -> None:
        event.wall_time, event.step = walltime or time.time(), int(step or event.step)
        RecordWriter(self._pending).write(event.SerializeToString())

    def flush(self) -> None:
        records, self._pending = self._pending.getvalue(), io.BytesIO()
        if records and not self.has_failed:  # nothing can be read after a record that was cut off
            with self.giving_up_on_error(self.path.parent), self.path.open("ab") as file:
                file.write(records)

    close = flush


class _Writer(SummaryWriter):
    file_writer: Any
    all_writers: Any

    def _get_file_writer(self) -> _EventFile:
        if not hasattr(self, "events"):
            self.events = _EventFile(self.log_dir, self.filename_suffix, self.purge_step)
        self.file_writer, self.all_writers = self.events, {self.log_dir: self.events, **(self.all_writers or {})}
        return self.events


class _TolerantLogger(TensorBoardWithOwnWriter):
    writer_class = _Writer

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics(metrics, step)
        self.experiment.flush()

    @rank_zero_only
    def save(self) -> None:
        with self.experiment.events.giving_up_on_error(Path(self.log_dir)):  # it writes hparams.yaml
            super().save()


class _TolerantCSVLogger(CSVLogger, _Dispensable):
    def log_hyperparams(self, params: Any = None) -> None:
        with self.giving_up_on_error(Path(self.log_dir), "its CSV log"):
            super().log_hyperparams(params)

    def save(self) -> None:
        with self.giving_up_on_error(Path(self.log_dir), "its CSV log"):
            super().save()
