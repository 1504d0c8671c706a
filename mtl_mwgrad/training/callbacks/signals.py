"""Turns Ctrl-C, SIGTERM and SLURM's warning into a request to stop, which the loaders' workers survive."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from lightning.fabric.utilities.data import _auto_add_worker_init_fn
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch.utils.data import DataLoader


class Stopped(SystemExit):
    """All ranks have stopped at the same step on the signal `number`, and the checkpoint is written."""

    number = 0


def requeue_signal(trainer: Trainer) -> int | None:
    """The signal on which a SLURM job is to be requeued."""
    environment = trainer._accelerator_connector.cluster_environment
    requeues = isinstance(environment, SLURMEnvironment) and environment.auto_requeue
    return environment.requeue_signal if requeues else None  # type: ignore[attr-defined]


class StopRequest:
    """`number` is the signal that this process has received, or 0."""

    number = 0

    def shelter_workers(self, trainer: Trainer) -> None:
        """Call it before any loader starts. Every loader passes through the strategy's hook."""
        process, numbers = trainer.strategy.process_dataloader, _stop_signals(trainer)
        if not isinstance(process, _Sheltering):
            trainer.strategy.process_dataloader = _Sheltering(process, numbers, trainer.global_rank)  # type: ignore[method-assign]

    def listen(self, trainer: Trainer) -> None:
        """Call it once Lightning has set its handlers. It restores the earlier ones when the fit ends."""
        if threading.current_thread() is threading.main_thread():
            # Lightning's own SIGTERM handler starts a collective in the middle of a step.
            for number in _stop_signals(trainer):
                signal.signal(number, self._note)
        # That handler's counterpart, which waits for the device at every step.
        trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = _nothing  # type: ignore[method-assign]

    def _note(self, number: int, frame: Any) -> None:
        if self.number and number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the step
        self.number = number


class _Sheltering:
    def __init__(self, process: Callable[[Any], Any], numbers: list[int], rank: int) -> None:
        self.process, self.numbers, self.rank = process, numbers, rank

    def __call__(self, dataloader: Any) -> Any:
        loader = self.process(dataloader)
        if isinstance(loader, DataLoader) and loader.num_workers and not isinstance(loader.worker_init_fn, _Shelter):
            _auto_add_worker_init_fn(loader, self.rank)  # Lightning seeds only the workers that have no such function
            loader.worker_init_fn = _Shelter(loader.worker_init_fn, self.numbers)
        return loader


class _Shelter:
    """A `worker_init_fn`. A terminal or a scheduler signals every process, and the step still needs its batch."""

    def __init__(self, own: Callable[[int], None] | None, numbers: list[int]) -> None:
        self.own, self.numbers = own, numbers

    def __call__(self, worker: int) -> None:
        for number in set(self.numbers) - {signal.SIGTERM}:
            signal.signal(number, signal.SIG_IGN)
        if sys.platform == "linux":
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            threading.Thread(target=_obey_only_the_parent, daemon=True).start()
        elif sys.platform != "win32":
            os.setpgid(0, 0)  # macOS cannot tell who sent a signal
        if self.own is not None:
            self.own(worker)


def _obey_only_the_parent() -> None:
    """SIGTERM cannot simply be ignored: it is also how the training process ends a worker, and then waits for it."""
    parent = multiprocessing.parent_process()
    if sys.platform == "linux" and parent is not None:
        while signal.sigwaitinfo([signal.SIGTERM]).si_pid != parent.pid:
            pass
        os._exit(0)


def _stop_signals(trainer: Trainer) -> list[int]:
    return [number for number in (signal.SIGINT, signal.SIGTERM, requeue_signal(trainer)) if number]


def _nothing() -> None:
    pass
