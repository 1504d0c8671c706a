"""Turns Ctrl-C, SIGTERM and SLURM's warning into a request to stop, which the loaders' workers survive."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType

from lightning.fabric.utilities.seed import pl_worker_init_function
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch.utils.data import DataLoader

from mtl_mwgrad.training import lightning_internals


class Stopped(SystemExit):
    """All ranks have stopped at the same step on the signal `number`, and the checkpoint is written."""

    number = 0


def requeue_signal(trainer: Trainer) -> int | None:
    """The signal on which a SLURM job is to be requeued."""
    environment = lightning_internals.cluster_environment(trainer)
    if isinstance(environment, SLURMEnvironment) and environment.auto_requeue:
        return environment.requeue_signal
    return None


class StopRequest:
    """`number` is the signal that this process has received, or 0."""

    number = 0

    def protect_workers(self, trainer: Trainer) -> None:
        """Make the loaders' worker processes ignore the stop signals. Call it before any loader starts."""
        process = trainer.strategy.process_dataloader
        if not isinstance(process, _ProtectWorkers):
            lightning_internals.wrap_loaders(
                trainer, _ProtectWorkers(process, _stop_signals(trainer), trainer.global_rank)
            )

    def listen(self, trainer: Trainer) -> None:
        """Replace Lightning's signal handlers, once it has set them. It restores the earlier ones when the fit ends."""
        if threading.current_thread() is threading.main_thread():
            # Lightning's SIGTERM handler would make the ranks communicate in the middle of a step.
            for number in _stop_signals(trainer):
                signal.signal(number, self._note)
        lightning_internals.skip_sigterm_broadcast(trainer)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.number and number == signal.SIGINT:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait for the step.
        self.number = number


class _ProtectWorkers:
    """Wraps the strategy's `process_dataloader`, and gives each loader's workers `_IgnoreSignals`."""

    def __init__(self, process: Callable[[object], object], numbers: list[int], rank: int) -> None:
        self.process = process
        self.numbers = numbers
        self.rank = rank

    def __call__(self, dataloader: object) -> object:
        loader = self.process(dataloader)
        if not isinstance(loader, DataLoader) or loader.num_workers == 0:
            return loader
        original = loader.worker_init_fn
        if original is None and os.environ.get("PL_SEED_WORKERS") == "1":
            # `seed_everything(workers=True)` asks for this, and Lightning skips a loader that has a function already.
            original = partial(pl_worker_init_function, rank=self.rank)
        if not isinstance(original, _IgnoreSignals):
            loader.worker_init_fn = _IgnoreSignals(original, self.numbers)
        return loader


class _IgnoreSignals:
    """A `worker_init_fn` that ignores the signals `numbers`, and then calls the loader's `original` one.

    A terminal or a scheduler signals every process of the job, while the current step still needs its batch.
    """

    def __init__(self, original: Callable[[int], None] | None, numbers: list[int]) -> None:
        self.original = original
        self.numbers = numbers

    def __call__(self, worker: int) -> None:
        for number in set(self.numbers) - {signal.SIGTERM}:
            signal.signal(number, signal.SIG_IGN)
        if sys.platform == "linux":
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            threading.Thread(target=_obey_only_the_parent, daemon=True).start()
        elif sys.platform != "win32":
            os.setpgid(0, 0)  # macOS cannot tell who sent a signal, so the worker leaves the process group.
        if self.original is not None:
            self.original(worker)


def _obey_only_the_parent() -> None:
    """SIGTERM cannot simply be ignored: it is also how the training process ends a worker, and then waits for it."""
    parent = multiprocessing.parent_process()
    if sys.platform == "linux" and parent is not None:
        while signal.sigwaitinfo([signal.SIGTERM]).si_pid != parent.pid:
            pass
        os._exit(0)


def _stop_signals(trainer: Trainer) -> list[int]:
    return [number for number in (signal.SIGINT, signal.SIGTERM, requeue_signal(trainer)) if number]
