"""Work before a fit, in child processes. Ranks cannot be forked from a process that has started CUDA.

Any backward pass starts it, and so does a step of Adam, even on the CPU.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def spares_cuda() -> bool:
    """Whether there is a GPU that this process has not started, and it can fork."""
    if sys.platform != "linux" or torch.cuda.is_initialized() or multiprocessing.current_process().daemon:
        return False
    if torch.accelerator.current_accelerator(check_available=True):
        return True
    return torch.cuda.is_available()


def in_children(*jobs: Callable[[], T], hides_gpus: bool = False) -> list[T]:
    """The results of the jobs, which run side by side if that `spares_cuda`, and otherwise in turn in this process."""
    if not spares_cuda():
        return [job() for job in jobs]
    context, children, answers = multiprocessing.get_context("fork"), [], {}
    try:
        for job in jobs:
            reader, writer = context.Pipe(duplex=False)
            (child := context.Process(target=_answer, args=(job, writer, hides_gpus), daemon=True)).start()
            children.append((child, reader))
            writer.close()
        for index, (_, reader) in enumerate(children):
            with suppress(EOFError):
                answers[index] = reader.recv()
            if isinstance(answer := answers.get(index), Exception):
                raise answer
    finally:
        for child, _ in children:
            child.kill()
            child.join()
    # A child has no answer if the driver was running already, as counting MIG slices makes it. Then nothing is lost.
    return [answers[index] if index in answers else job() for index, job in enumerate(jobs)]


def _answer(job: Callable[[], Any], writer: Any, hides_gpus: bool) -> None:
    """Bad input is passed on. Any other fault comes up again in the parent, with its traceback."""
    if hides_gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    # In the thread that was forked, OpenMP would wait for ever for its pool.
    error = (future := ThreadPoolExecutor(1).submit(job)).exception()
    sys.stdout.flush()
    if error is None or isinstance(error, ValueError | OSError):
        writer.send(error or future.result())
